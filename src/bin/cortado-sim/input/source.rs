//! Undoes compression and UTF-16. The first bytes decide, because a pipe has no file name.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use flate2::read::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::error::Fault;

pub(super) type Source = Box<dyn Read + Send>;

/// The length of the longest signature below.
const SIGNATURE: u64 = 6;
/// Log rotation can compress a file twice. The limit ends an archive that contains itself.
const MAX_LAYERS: usize = 4;

/// The text inside `source`.
pub(super) fn text(mut source: Source) -> Result<Source, Fault> {
    let unsupported = |kind| {
        Err(Fault::new(format!(
            "this is {kind}; unpack it, or save it as CSV"
        )))
    };
    for _ in 0..MAX_LAYERS {
        let mut head = Vec::new();
        source.by_ref().take(SIGNATURE).read_to_end(&mut head)?;
        let whole = Cursor::new(head.clone()).chain(source);
        source = match head[..] {
            [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(whole)),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Box::new(Zstd {
                source: BufReader::new(whole),
                frame: FrameDecoder::new(),
                in_frame: false,
            }),
            [0xff, 0xfe, ..] => return Ok(Utf16::decode(whole, u16::from_le_bytes)),
            [0xfe, 0xff, ..] => return Ok(Utf16::decode(whole, u16::from_be_bytes)),
            [b'P', b'K', 3, 4, ..] => return unsupported("a zip archive or a workbook"),
            [0xfd, b'7', b'z', b'X', b'Z', 0] => return unsupported("an xz archive"),
            [b'B', b'Z', b'h', _, b'1', b'A'] => return unsupported("a bzip2 archive"),
            _ => return Ok(Box::new(whole)),
        };
    }
    unsupported("compressed many times over")
}

/// Reads every frame and checks its checksum; the decoder's own reader does neither.
struct Zstd<R> {
    source: R,
    frame: FrameDecoder,
    in_frame: bool,
}

impl<R: BufRead> Zstd<R> {
    fn start_frame(&mut self) -> io::Result<()> {
        match self.frame.reset(&mut self.source) {
            Ok(()) => self.in_frame = true,
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                let mut skipped = self.source.by_ref().take(length.into());
                if io::copy(&mut skipped, &mut io::sink())? < length.into() {
                    return Err(bad_zstd("it ends early"));
                }
            }
            Err(error) => return Err(bad_zstd(error)),
        }
        Ok(())
    }

    fn end_frame(&mut self) -> io::Result<()> {
        self.in_frame = false;
        match self.frame.get_checksum_from_data() {
            Some(sum) if Some(sum) != self.frame.get_calculated_checksum() => {
                Err(bad_zstd("wrong checksum"))
            }
            _ => Ok(()),
        }
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            if !self.in_frame {
                if self.source.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                self.start_frame()?;
            } else if self.frame.can_collect() > 0 {
                return self.frame.read(out);
            } else if self.frame.is_finished() {
                self.end_frame()?;
            } else {
                let one_block = BlockDecodingStrategy::UptoBlocks(1);
                self.frame
                    .decode_blocks(&mut self.source, one_block)
                    .map_err(bad_zstd)?;
            }
        }
    }
}

fn bad_zstd(cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("the zstd data is damaged or unsupported ({cause})"))
}

/// Turns UTF-16, which Windows' shell and spreadsheets write, into UTF-8.
struct Utf16<R> {
    bytes: io::Bytes<BufReader<R>>,
    unit: fn([u8; 2]) -> u16,
    /// What is left of the last character.
    pending: std::iter::Take<std::array::IntoIter<u8, 4>>,
}

impl<R: Read + Send + 'static> Utf16<R> {
    fn decode(source: R, unit: fn([u8; 2]) -> u16) -> Source {
        let bytes = BufReader::new(source).bytes();
        Box::new(Self {
            bytes,
            unit,
            pending: [0; 4].into_iter().take(0),
        })
    }

    fn character(&mut self) -> io::Result<Option<char>> {
        let damaged = || io::Error::other("the UTF-16 text is damaged");
        let mut units = [0; 2];
        for count in 0..units.len() {
            let Some(first) = self.bytes.next().transpose()? else {
                return if count == 0 { Ok(None) } else { Err(damaged()) };
            };
            units[count] = (self.unit)([first, self.bytes.next().ok_or_else(damaged)??]);
            if let Some(Ok(character)) = char::decode_utf16(units).next() {
                return Ok(Some(character));
            }
        }
        Err(damaged())
    }
}

impl<R: Read + Send + 'static> Read for Utf16<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        for (written, slot) in out.iter_mut().enumerate() {
            if self.pending.len() == 0 {
                let Some(character) = self.character()? else {
                    return Ok(written);
                };
                let mut utf8 = [0; 4];
                let length = character.encode_utf8(&mut utf8).len();
                self.pending = utf8.into_iter().take(length);
            }
            *slot = self.pending.next().unwrap_or_default();
        }
        Ok(out.len())
    }
}
