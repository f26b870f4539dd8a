//! Progress on standard error. It is drawn only on a terminal, and cleared when dropped.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub fn reading() -> ProgressBar {
    styled(
        ProgressBar::new_spinner(),
        "{spinner} reading: {human_pos} requests",
    )
}

/// Counts requests, over all replays.
pub fn replaying() -> ProgressBar {
    styled(
        ProgressBar::new(0),
        "replaying {wide_bar} {percent}%, {eta} left",
    )
}

fn styled(bar: ProgressBar, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| bar.style());
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}
