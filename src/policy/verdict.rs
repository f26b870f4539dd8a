//! The outcome of admission, which every W-TinyLFU policy decides in its own way.

/// Whether a candidate from the window takes a victim's place in main.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The victim leaves.
    Admit,
    /// The candidate leaves, and the victim meets the next one too.
    Reject,
    /// The candidate leaves, and a victim in probation goes to its back.
    SecondChance,
}
