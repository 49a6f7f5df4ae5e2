//! What a template may hold. Fuel bounds the steps that it takes but not its memory: a few steps that
//! each double a string would end the deliverer. So whatever could build on its own result is refused.

use super::escape::MARK;
use minijinja::machinery::{Token, tokenize};

const MOST_BYTES: usize = 16 << 10;
const MOST_TOKENS_IN_A_TAG: usize = 100;
const MOST_JOINS_IN_A_TAG: usize = 6;
const STATEMENTS: [&str; 6] = ["if", "elif", "else", "endif", "for", "endfor"];

/// None of these can make much more than it is given.
const FILTERS: [&str; 12] =
    ["default", "first", "last", "length", "items", "int", "float", "round", "lower", "upper", "trim", "tojson"];

pub(super) fn check(source: &str) -> Result<(), String> {
    if source.len() > MOST_BYTES || source.contains(MARK) {
        return Err(format!("must be text of up to {MOST_BYTES} bytes"));
    }
    // The compiler reports a token that cannot be read.
    let tokens: Vec<_> =
        tokenize(source, false, Default::default()).map_while(Result::ok).map(|(token, _)| token).collect();
    tokens
        .split(|token| matches!(token, Token::VariableEnd | Token::BlockEnd | Token::TemplateData(_)))
        .try_for_each(check_tag)
}

fn is_literal(token: &Token<'_>) -> bool {
    matches!(token, Token::Str(_) | Token::String(_) | Token::Int(_) | Token::Float(_))
}

fn check_tag(tag: &[Token<'_>]) -> Result<(), String> {
    if tag.len() > MOST_TOKENS_IN_A_TAG {
        return Err("has a tag that is too long".into());
    }
    let is_loop = matches!(tag, [Token::BlockStart, Token::Ident("for"), ..]);
    if tag.iter().filter(|token| matches!(token, Token::Ident("tojson"))).count() > 1 {
        return Err("may use `tojson` once in a tag".into());
    }
    let mut joins = 0;
    for pair in tag.windows(2) {
        match (&pair[0], &pair[1]) {
            (Token::BlockStart, Token::Ident(word)) if !STATEMENTS.contains(word) => {
                return Err(format!("cannot use `{word}`; it can use `if` and `for`"));
            }
            (Token::Pipe, Token::Ident(name)) if !FILTERS.contains(name) => {
                return Err(format!("has no filter `{name}`; it has {}", FILTERS.join(", ")));
            }
            (Token::Mul | Token::Pow, _) => return Err("cannot multiply".into()),
            (Token::Tilde | Token::Plus | Token::ParenOpen | Token::BracketOpen | Token::BraceOpen, _) if is_loop => {
                return Err("can loop only over a part of `data`, like data.lines or data.totals | items".into());
            }
            (Token::Ident("recursive"), _) | (_, Token::Ident("recursive")) if is_loop => {
                return Err("cannot recurse".into());
            }
            (Token::Tilde | Token::Plus, _) => joins += 1,
            (Token::Comma, next) if !is_literal(next) => joins += 1,
            _ => {}
        }
    }
    // A loop's only comma is the one between its names; another would make a tuple to loop over.
    let after_in = tag.iter().skip_while(|token| !matches!(token, Token::Ident("in")));
    if is_loop && after_in.into_iter().any(|token| matches!(token, Token::Comma)) {
        return Err("can loop only over a part of `data`".into());
    }
    if joins > MOST_JOINS_IN_A_TAG {
        return Err(format!("joins more than {MOST_JOINS_IN_A_TAG} values in one tag; use several tags"));
    }
    Ok(())
}
