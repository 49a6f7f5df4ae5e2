//! The code that verifies a custom scheme.

use crate::{
    Snippet,
    profile::{option, php_text},
};
use tallyhook_core::{headers::Headers, subscription::Options};

/// A template as a PHP expression, with each of its values as the variable of that name.
fn expression(template: &str) -> String {
    let piece = |(index, piece): (usize, &str)| match index % 2 {
        0 => php_text(piece),
        _ => format!("${}", piece.trim().replace(|c: char| !c.is_ascii_alphanumeric(), "_")),
    };
    let pieces = template.split("{{").flat_map(|part| part.split("}}")).enumerate().map(piece);
    pieces.filter(|piece| piece != "''").collect::<Vec<_>>().join(" . ")
}

pub(super) fn of(options: &Options, headers: &Headers) -> Snippet {
    let chosen = |name, usual: &str| option(options, name).unwrap_or(usual.into());
    let Some((header, template)) = headers.iter().find(|(_, template)| template.contains("signature")) else {
        return Snippet {
            language: "PHP",
            code: "// No header carries the signature, so there is nothing to verify.".into(),
        };
    };
    let from_the_request = match chosen("preset", "").as_str() {
        "stripe" => "$timestamp = (int) substr($_SERVER['HTTP_STRIPE_SIGNATURE'] ?? '', 2);\n",
        "slack" => "$timestamp = (int) ($_SERVER['HTTP_X_SLACK_REQUEST_TIMESTAMP'] ?? 0);\n",
        "" => "// Take any other variable below from where your templates put it in the request.\n",
        _ => "",
    };
    let write = if chosen("encoding", "hex") == "base64" { "base64_encode" } else { "bin2hex" };
    let algorithm = chosen("algorithm", "sha256");
    let signed = expression(&chosen("signed", "{{ body }}"));
    let setup = format!("{from_the_request}$signature = {write}(hash_hmac('{algorithm}', {signed}, $secret, true));");
    let snippet = Snippet::php(&setup, &expression(template), header);
    if from_the_request.starts_with("$timestamp") { snippet.recent("$timestamp") } else { snippet }
}
