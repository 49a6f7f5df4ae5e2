//! Draws the headline measures beside their targets, as SVG.

use serde::{Deserialize, Serialize};
use std::path::Path;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl Target {
    pub fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::AtLeast(least) => value >= least,
            Self::AtMost(most) => value <= most,
        }
    }

    pub fn describe(self) -> String {
        match self {
            Self::AtLeast(least) => format!("at least {least}"),
            Self::AtMost(most) => format!("at most {most}"),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Headline {
    pub title: String,
    pub value: f64,
    pub target: Target,
}

pub fn figure(value: f64) -> String {
    format!("{value:.0$}", if value < 100.0 { 2 } else { 0 })
}

/// Where every target is drawn, so each bar is to its own scale.
const TARGET_AT: f64 = 260.0;
const LONGEST: f64 = 440.0;
const ROW: usize = 50;

/// Measures that this run left out keep their last results, which are saved beside the picture.
pub fn save(path: &Path, new: Vec<Headline>) {
    let saved = path.with_extension("json");
    let mut all: Vec<Headline> = serde_json::from_slice(&std::fs::read(&saved).unwrap_or_default()).unwrap_or_default();
    for one in new {
        match all.iter_mut().find(|old| old.title == one.title) {
            Some(old) => *old = one,
            None => all.push(one),
        }
    }
    std::fs::write(saved, serde_json::to_vec(&all).unwrap()).unwrap();
    std::fs::write(path, draw(&all)).unwrap();
}

fn draw(all: &[Headline]) -> String {
    let mut shapes = String::new();
    for (index, Headline { title, value, target }) in all.iter().enumerate() {
        let top = 24 + index * ROW;
        let (Target::AtLeast(goal) | Target::AtMost(goal)) = target;
        let (verdict, colour) = if target.is_met_by(*value) { ("met", "#2f8f5b") } else { ("missed", "#c8402f") };
        let width = (TARGET_AT * value / goal).min(LONGEST);
        let bar = top + 7;
        let line = top + 20;
        shapes += &format!(
            "<text x=\"16\" y=\"{top}\" font-weight=\"600\">{title}</text>\
             <rect x=\"16\" y=\"{bar}\" width=\"{width:.0}\" height=\"17\" rx=\"3\" fill=\"{colour}\"/>\
             <path d=\"M{} {}v23\" stroke=\"#1f2933\" stroke-width=\"2\"/>\
             <text x=\"470\" y=\"{line}\">{}: {verdict} ({})</text>\n",
            16.0 + TARGET_AT,
            bar - 3,
            figure(*value),
            target.describe()
        );
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"700\" height=\"{}\" font-family=\"sans-serif\" font-size=\"13\" \
         fill=\"#1f2933\">\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{shapes}</svg>\n",
        all.len() * ROW + 10
    )
}
