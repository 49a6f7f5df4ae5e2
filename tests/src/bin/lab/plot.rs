//! Draws Tallyhook beside the relay, as SVG.

pub struct Pair {
    pub title: String,
    pub relay: f64,
    pub tallyhook: f64,
    pub unit: &'static str,
}

const WIDEST: f64 = 440.0;
const ROW: usize = 88;

pub fn draw(pairs: &[Pair]) -> String {
    let mut shapes = String::new();
    for (index, Pair { title, relay, tallyhook, unit }) in pairs.iter().enumerate() {
        let top = 28 + index * ROW;
        shapes += &format!("<text x=\"16\" y=\"{top}\" font-weight=\"600\">{title}</text>\n");
        for (y, name, value, colour) in
            [(top + 10, "Bare relay", relay, "#9aa5b1"), (top + 34, "Tallyhook", tallyhook, "#2f6fde")]
        {
            let (width, digits, line) = (WIDEST * value / relay.max(*tallyhook), usize::from(*value < 100.0), y + 14);
            shapes += &format!(
                "<text x=\"16\" y=\"{line}\">{name}</text><rect x=\"100\" y=\"{y}\" width=\"{width:.0}\" height=\"18\" rx=\"3\" \
                 fill=\"{colour}\"/><text x=\"{:.0}\" y=\"{line}\">{value:.digits$}{unit}</text>\n",
                width + 108.0
            );
        }
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"640\" height=\"{}\" font-family=\"sans-serif\" font-size=\"13\" \
         fill=\"#1f2933\">\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{shapes}</svg>\n",
        pairs.len() * ROW + 12
    )
}
