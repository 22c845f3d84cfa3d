//! Bar charts, as SVG.

use super::report::Samples;

const WIDTH: usize = 480;
const LINE: usize = 20;
/// Where bars begin, and how long the longest is.
const AXIS: f64 = 190.0;
const LONGEST: f64 = 235.0;

/// Bars on one scale.
pub struct Panel {
    pub title: String,
    pub bars: Vec<(String, Samples)>,
}

/// Two columns of panels. A bar is a median, and the line across it the range.
pub fn draw(caption: &str, panels: &[Panel]) -> String {
    let (mut body, mut bottoms) = (String::new(), [LINE; 2]);
    for panel in panels {
        let column = usize::from(bottoms[1] < bottoms[0]);
        let (x, y) = (column * WIDTH, bottoms[column]);
        body += &format!("<g transform='translate({x} {y})'>\n{}</g>\n", panel.draw());
        bottoms[column] += (panel.bars.len() + 2) * LINE;
    }
    let (width, height) = (2 * WIDTH, bottoms[0].max(bottoms[1]) + LINE);
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' font-family='sans-serif' font-size='12'>\n\
         <rect width='{width}' height='{height}' fill='white'/>\n{body}\
         <text x='10' y='{}' fill='#666'>{} Bars are medians; lines run from the least to the greatest.</text>\n</svg>\n",
        height - 10,
        caption.replace('&', "&amp;").replace('<', "&lt;")
    )
}

impl Panel {
    fn draw(&self) -> String {
        let greatest = self.bars.iter().map(|(_, samples)| samples.quantile(1.0));
        let scale = LONGEST / greatest.fold(f64::MIN_POSITIVE, f64::max);
        let mut out = format!("<text x='10' y='4' font-weight='bold'>{}</text>\n", self.title);
        for (y, (name, samples)) in (LINE..).step_by(LINE).zip(&self.bars) {
            let [least, middle, greatest] =
                [0.0, 0.5, 1.0].map(|part| samples.quantile(part) * scale);
            let median = samples.median();
            let color = if name.starts_with("Weir") { "#1f77b4" } else { "#aaa" };
            let (left, right, digits) =
                (AXIS + least, AXIS + greatest, usize::from(median < 100.0));
            let (name_x, figure_x, baseline, top) = (AXIS - 6.0, right + 5.0, y + 4, y - 7);
            out += &format!(
                "<text x='{name_x}' y='{baseline}' text-anchor='end'>{name}</text>\
                 <rect x='{AXIS}' y='{top}' width='{middle:.1}' height='14' fill='{color}'/>\
                 <path d='M{left:.1} {y}H{right:.1}' stroke='black'/>\
                 <text x='{figure_x:.1}' y='{baseline}'>{median:.digits$}</text>\n"
            );
        }
        out
    }
}
