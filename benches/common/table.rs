//! The Markdown table of cortado's figures beside its peers'.

/// One line of the table.
pub struct Line {
    pub work: String,
    /// In the order cortado, moka, quick_cache. A cache that was not measured is left off the end.
    pub figures: Vec<f64>,
    pub note: String,
}

/// Prints each cache's figure in `unit`, and ours as a multiple of each peer's.
pub fn print(unit: &str, note_heading: &str, lines: &[Line]) {
    println!(
        "\n| Work | cortado, {unit} | moka | quick_cache | × moka | × quick_cache | {note_heading} |"
    );
    println!("| --- | ---: | ---: | ---: | ---: | ---: | --- |");
    for line in lines {
        let figure = |cache: usize| line.figures.get(cache).copied();
        let ratio = |peer| Some(figure(0)? / figure(peer)?);
        let cells = [figure(0), figure(1), figure(2), ratio(1), ratio(2)]
            .map(|cell| cell.map_or("-".to_owned(), |number| format!("{number:.2}")));
        println!("| {} | {} | {} |", line.work, cells.join(" | "), line.note);
    }
}
