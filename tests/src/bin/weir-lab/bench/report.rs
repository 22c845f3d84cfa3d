//! Results: Markdown tables as they come, and at the end the targets and a chart.

use std::fmt;
use std::io::IsTerminal;
use std::ops::RangeBounds;
use std::path::Path;

use anyhow::Result;

use super::chart::{self, Panel};

/// Measurements of one thing.
#[derive(Clone, Default)]
pub struct Samples(pub Vec<f64>);

impl Samples {
    /// The value that this part of them do not exceed.
    pub fn quantile(&self, part: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * part).ceil() as usize]
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// The ratio to others that were taken in the same rounds.
    pub fn over(&self, others: &Self) -> Self {
        Self(self.0.iter().zip(&others.0).map(|(own, other)| own / other).collect())
    }
}

/// The median, and then the least and the greatest.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [least, median, greatest] = [0.0, 0.5, 1.0].map(|part| self.quantile(part));
        let digits = f.precision().unwrap_or(0);
        write!(f, "{median:.digits$} ({least:.digits$} to {greatest:.digits$})")
    }
}

pub struct Report {
    machine: String,
    text: String,
    targets: Vec<String>,
    panels: Vec<Panel>,
}

/// Says what is being measured, until the next line takes its place.
pub fn progress(what: impl fmt::Display) {
    if std::io::stderr().is_terminal() {
        eprint!("\r\x1b[K{what}")
    } else {
        eprintln!("... {what}")
    }
}

impl Report {
    pub fn new(machine: String) -> Self {
        let mut report = Self {
            machine: machine.clone(),
            text: String::new(),
            targets: Vec::new(),
            panels: Vec::new(),
        };
        report.line(&format!("{machine} Figures are medians, with the least and the greatest."));
        report
    }

    fn line(&mut self, line: &str) {
        if std::io::stderr().is_terminal() {
            progress("");
        }
        println!("{line}");
        self.text += &format!("{line}\n");
    }

    /// Starts a table. Its headings, like a row's cells, have ` | ` between them.
    pub fn table(&mut self, title: &str, headings: &str) {
        let rule = "|---".repeat(headings.split('|').count());
        self.line(&format!("\n{title}\n\n| {headings} |\n{rule}|"));
    }

    pub fn row(&mut self, cells: impl fmt::Display) {
        self.line(&format!("| {cells} |"));
    }

    /// Says what part of the CPU time a hypervisor withheld from the last case, which its
    /// wall-clock figures include.
    pub fn stolen(&mut self, part: f64) {
        self.line(&format!("\nThe hypervisor withheld {:.0}% of the CPU time.", part * 100.0));
    }

    /// Holds the median of a figure against its target.
    pub fn target(&mut self, what: &str, figure: &Samples, wanted: impl RangeBounds<f64>) {
        use std::ops::Bound::{Excluded, Included, Unbounded};
        let bound = match (wanted.start_bound(), wanted.end_bound()) {
            (Included(least) | Excluded(least), _) => format!("at least {least}"),
            (_, Included(most)) => format!("at most {most:.2}"),
            (_, Excluded(most)) => format!("under {most}"),
            (Unbounded, Unbounded) => "any".into(),
        };
        let verdict = if wanted.contains(&figure.median()) { "met" } else { "MISSED" };
        self.targets.push(format!("{what} | {figure:.2} | {bound} | {verdict}"));
    }

    /// Adds bars to the chart.
    pub fn panel(&mut self, title: String, bars: impl IntoIterator<Item = (String, Samples)>) {
        self.panels.push(Panel { title, bars: bars.into_iter().collect() });
    }

    pub fn save(mut self, directory: &Path) -> Result<()> {
        if !self.targets.is_empty() {
            self.table("The targets.", "What | Measured | Target | Verdict");
            std::mem::take(&mut self.targets).iter().for_each(|target| self.row(target));
        }
        let (table, chart) = (directory.join("results.md"), directory.join("results.svg"));
        std::fs::write(&table, &self.text)?;
        std::fs::write(&chart, chart::draw(&self.machine, &self.panels))?;
        eprintln!("\nWrote {} and {}.", table.display(), chart.display());
        Ok(())
    }
}
