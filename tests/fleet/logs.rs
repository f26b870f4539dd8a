//! What the caches of the whole process have logged.

use parking_lot::Mutex;

use crate::support::eventually;

struct Lines(Mutex<String>);

static LINES: Lines = Lines(Mutex::new(String::new()));

impl log::Log for Lines {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        self.0.lock().push_str(&record.args().to_string());
    }

    fn flush(&self) {}
}

pub fn keep_logs() {
    _ = log::set_logger(&LINES);
    log::set_max_level(log::LevelFilter::Info);
}

pub fn was_logged(text: &str) -> bool {
    LINES.0.lock().contains(text)
}

pub async fn logged(text: &str) {
    eventually("it is logged", || was_logged(text)).await;
}
