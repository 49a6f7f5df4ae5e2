//! Topics: event types in which `*` stands for any run of characters, and the word `#`, as in AMQP, for any number
//! of words between dots.

pub fn matches(topic: &str, kind: &str) -> bool {
    if has_hash(topic) {
        return matches_words(topic, kind);
    }
    let Some((head, tail)) = topic.split_once('*') else { return topic == kind };
    let (middle, last) = tail.rsplit_once('*').unwrap_or(("", tail));
    let Some(mut rest) = kind.strip_prefix(head).and_then(|rest| rest.strip_suffix(last)) else { return false };
    middle.split('*').all(|piece| rest.split_once(piece).map(|(_, after)| rest = after).is_some())
}

fn has_hash(topic: &str) -> bool {
    topic.contains('#') && topic.split('.').any(|word| word == "#")
}

/// With a dot put before and after both, `#` is a `*` that shares the dots around it. Each stretch between two takes
/// the earliest place that it can, which leaves most for the rest.
fn matches_words(topic: &str, kind: &str) -> bool {
    let words: Vec<_> = topic.split('.').collect();
    let stretches: Vec<String> = words
        .split(|word| *word == "#")
        .map(|some| some.iter().fold(".".into(), |all: String, word| all + *word + "."))
        .collect();
    let dotted = format!(".{kind}.");
    let mut rest = dotted.as_str();
    for (index, stretch) in stretches[..stretches.len() - 1].iter().enumerate() {
        for (place, piece) in stretch.split('*').enumerate() {
            let Some(at) = rest.find(piece).filter(|at| *at == 0 || (index, place) != (0, 0)) else { return false };
            rest = &rest[at + piece.len()..];
        }
        rest = &dotted[dotted.len() - rest.len() - 1..];
    }
    matches(&format!("*{}", stretches[stretches.len() - 1]), rest)
}

pub fn is_exact(topic: &str) -> bool {
    !topic.contains('*') && !has_hash(topic)
}

/// For a topic that can only be a slip: what to write instead.
pub fn correction(topic: &str) -> Option<String> {
    let write = |better: String| Some(format!("write `{better}`"));
    let is_quoted = |quote| topic.len() > 2 && topic.starts_with(quote) && topic.ends_with(quote);
    if topic.trim() != topic {
        return Some("take away the white space around it".into());
    }
    if topic.contains(", ")
        || topic.contains(['\n', '\r'])
        || (topic.contains([',', '|']) && topic.contains(['*', '#']))
    {
        return Some("give each topic as an item of its own".into());
    }
    if ['"', '\'', '`'].into_iter().any(is_quoted) {
        return write(topic[1..topic.len() - 1].into());
    }
    if topic.contains("\\.") || topic.starts_with('^') || topic == ".*" || topic.ends_with(".+") {
        return write(topic.trim_matches(['^', '$']).replace(".+", "*").replace(".*", "*").replace("\\.", "."));
    }
    // Other systems' wildcards, and `#` where it is not a word.
    let rest = topic.strip_suffix(['>', '%', '+', '#']).filter(|_| !has_hash(topic))?;
    (rest.is_empty() || rest.ends_with(['.', ':', '/', '_'])).then(|| write(format!("{rest}*")))?
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    fn by_definition(topic: &[char], kind: &[char]) -> bool {
        match topic.split_first() {
            None => kind.is_empty(),
            Some(('*', rest)) => (0..=kind.len()).any(|skip| by_definition(rest, &kind[skip..])),
            Some((c, rest)) => kind.first() == Some(c) && by_definition(rest, &kind[1..]),
        }
    }

    #[test]
    fn a_star_crosses_dots_and_colons() {
        assert!(matches("invoice.*", "invoice.line.added"));
        assert!(matches("*:created", "order:created"));
        assert!(!matches("invoice.*", "invoice"));
        assert!(!matches("Invoice", "invoice"));
    }

    fn by_words(topic: &[&str], kind: &[&str]) -> bool {
        match topic.split_first() {
            None => kind.is_empty(),
            Some((&"#", rest)) => (0..=kind.len()).any(|skip| by_words(rest, &kind[skip..])),
            Some((word, rest)) => {
                (1..=kind.len()).any(|take| matches(word, &kind[..take].join(".")) && by_words(rest, &kind[take..]))
            }
        }
    }

    #[test]
    fn a_hash_is_any_number_of_words() {
        assert!(
            ["order", "order.paid", "order.line.added"]
                .iter()
                .all(|kind| matches("order.#", kind) && matches("#", kind))
        );
        assert!(!matches("order.#", "orders") && matches("order#1", "order#1") && is_exact("c#"));
        let mut rng = StdRng::seed_from_u64(2);
        let mut words = |from: &[&'static str]| {
            Vec::from_iter((0..rng.random_range(1..6)).map(|_| from[rng.random_range(0..from.len())]))
        };
        for _ in 0..20_000 {
            let topic = words(&["a", "ab", "#", "#", "*", "a*"]);
            let kind = words(&["a", "ab", "b"]);
            assert_eq!(matches(&topic.join("."), &kind.join(".")), by_words(&topic, &kind), "{topic:?} on {kind:?}");
        }
    }

    #[test]
    fn a_slip_has_its_mend() {
        for (slip, better) in
            [("order.>", "order.*"), ("order:#", "order:*"), (r"^order\..*$", "order.*"), ("'a.b'", "a.b"), ("%", "*")]
        {
            assert_eq!(correction(slip), Some(format!("write `{better}`")));
        }
        assert!([" a", "a.*,b.*", "a, b"].iter().all(|slip| correction(slip).is_some()));
        assert!(["a,b", "c#", "c++", "100%", "order.#", "#", "*", "a.*"].iter().all(|fine| correction(fine).is_none()));
    }

    #[test]
    fn agrees_with_the_definition() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut word = |letters: &[char]| -> Vec<char> {
            (0..rng.random_range(0..7)).map(|_| letters[rng.random_range(0..letters.len())]).collect()
        };
        for _ in 0..20_000 {
            let topic = word(&['a', 'é', '*']);
            let kind = word(&['a', 'é']);
            let got = matches(&String::from_iter(&topic), &String::from_iter(&kind));
            assert_eq!(got, by_definition(&topic, &kind), "{topic:?} on {kind:?}");
        }
    }
}
