//! Topics: event types in which `*` stands for any run of characters.

pub fn matches(topic: &str, kind: &str) -> bool {
    let Some((head, tail)) = topic.split_once('*') else { return topic == kind };
    let (middle, last) = tail.rsplit_once('*').unwrap_or(("", tail));
    let Some(mut rest) = kind.strip_prefix(head).and_then(|rest| rest.strip_suffix(last)) else { return false };
    middle.split('*').all(|piece| rest.split_once(piece).map(|(_, after)| rest = after).is_some())
}

pub fn is_exact(topic: &str) -> bool {
    !topic.contains('*')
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

    #[test]
    fn agrees_with_the_definition() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut word = |letters: &[char]| -> Vec<char> {
            (0..rng.random_range(0..7)).map(|_| letters[rng.random_range(0..letters.len())]).collect()
        };
        for _ in 0..20_000 {
            let (topic, kind) = (word(&['a', 'é', '*']), word(&['a', 'é']));
            let got = matches(&String::from_iter(&topic), &String::from_iter(&kind));
            assert_eq!(got, by_definition(&topic, &kind), "{topic:?} on {kind:?}");
        }
    }
}
