//! How the portal looks, what it offers, and who may frame it.

use tallyhook_dialects::Dialect;
use tallyhook_ops::Pass;

#[derive(Clone, Default)]
pub struct Portal {
    pub name: Option<String>,
    /// An image's URL, and what lets it through a content security policy.
    pub logo: Option<(String, String)>,
    /// Red, green and blue.
    pub color: Option<[u8; 3]>,
    /// If empty, customers are shown one, and may still ask for another.
    pub dialects: Vec<&'static str>,
    pub embed_origins: Vec<String>,
}

impl Portal {
    /// The first is the usual one. An operator has no pass, and is offered all.
    pub(super) fn offered(&self, pass: Option<&Pass>) -> Vec<&'static dyn Dialect> {
        let names = match pass {
            None => return tallyhook_dialects::ALL.into(),
            Some(pass) if self.dialects.is_empty() => vec![pass.dialect.as_deref().unwrap_or("standard")],
            Some(_) => self.dialects.clone(),
        };
        names.into_iter().filter_map(|name| tallyhook_dialects::find(name).ok()).collect()
    }

    /// Buttons take the colour as it is. Text takes its hue, at a lightness that can be read on the page.
    pub(super) fn style(&self) -> String {
        let Some([red, green, blue]) = self.color else { return String::new() };
        let linear = |part: u8| (f64::from(part) / 255.0).powf(2.2);
        let is_light = 0.2126 * linear(red) + 0.7152 * linear(green) + 0.0722 * linear(blue) > 0.18;
        let color = format!("#{red:02x}{green:02x}{blue:02x}");
        let on_it = if is_light { "#000" } else { "#fff" };
        format!(
            ":root {{ --brand: {color}; --on-brand: {on_it}; --accent: oklch(from {color} min(l, 0.5) c h); \
             --accent-soft: color-mix(in srgb, {color} 12%, var(--card)); }}\n\
             @media (prefers-color-scheme: dark) {{ :root {{ --accent: oklch(from {color} max(l, 0.76) c h); }} }}\n"
        )
    }

    pub(super) fn security_policy(&self, may_be_framed: bool) -> String {
        let logo = self.logo.as_ref().map_or("", |(_, source)| source);
        let parents = Some(self.embed_origins.join(" ")).filter(|all| may_be_framed && !all.is_empty());
        format!(
            "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' {logo}; connect-src 'self'; \
             form-action 'self'; frame-ancestors {}; base-uri 'none'",
            parents.as_deref().unwrap_or("'none'")
        )
    }
}
