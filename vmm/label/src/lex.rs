//! The tokens of labels, in Seif's, LIO's and COWL's spellings.

use std::fmt;

use crate::{ParseError, Principal};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Token {
    Name(Principal),
    Constant(bool),
    /// `public`, `top` or `bottom`.
    Label(&'static str),
    And,
    Or,
    Open,
    Close,
    /// The `%%` between secrecy and integrity.
    Separator,
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Constant(value) => value.fmt(f),
            Self::Label(word) => f.write_str(word),
            Self::And => f.write_str("&"),
            Self::Or => f.write_str("|"),
            Self::Open => f.write_str("("),
            Self::Close => f.write_str(")"),
            Self::Separator => f.write_str("%%"),
        }
    }
}

/// The token that `text` starts with, if it is punctuation, and the text after it.
fn symbol(text: &str) -> Option<(Token, &str)> {
    let (token, length) = match text.as_bytes() {
        [b'&', ..] => (Token::And, 1),
        [b'|', ..] => (Token::Or, 1),
        [b'(', ..] => (Token::Open, 1),
        [b')', ..] => (Token::Close, 1),
        [b'/', b'\\', ..] => (Token::And, 2),
        [b'\\', b'/', ..] => (Token::Or, 2),
        [b'%', b'%', ..] => (Token::Separator, 2),
        [b'\'', b'n', b'o', b'n', b'e', b'\'', ..] => (Token::Constant(true), 6),
        _ if text.starts_with('∧') => (Token::And, 3),
        _ if text.starts_with('∨') => (Token::Or, 3),
        _ => return None,
    };
    Some((token, &text[length..]))
}

fn keyword(word: &str) -> Option<Token> {
    Some(match word {
        "true" | "True" => Token::Constant(true),
        "false" | "False" => Token::Constant(false),
        "AND" => Token::And,
        "OR" => Token::Or,
        "public" => Token::Label("public"),
        "top" => Token::Label("top"),
        "bottom" => Token::Label("bottom"),
        _ => return None,
    })
}

/// Whether `c` would be invisible on a terminal, or would change how its neighbours are shown.
fn is_hidden(c: char) -> bool {
    c.is_control()
        || c.is_whitespace()
        || matches!(c, '\u{ad}' | '\u{61c}' | '\u{180e}' | '\u{200b}'..='\u{200f}'
            | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}'
            | '\u{e0000}'..='\u{e007f}')
}

/// Splits `text` after the unquoted word it starts with, which may be empty.
fn split_word(text: &str) -> (&str, &str) {
    let in_word = |c: char| match c {
        '‘' | '’' | '“' | '”' => false,
        c if c.is_ascii() => c.is_ascii_alphanumeric() || "_-.:/@+~*[]%".contains(c),
        c => !is_hidden(c),
    };
    let end = text.char_indices().find(|&(at, c)| !in_word(c) || symbol(&text[at..]).is_some());
    text.split_at(end.map_or(text.len(), |(at, _)| at))
}

/// Whether `name` reads back as itself without quotes.
pub(crate) fn is_bare(name: &str) -> bool {
    split_word(name).1.is_empty() && keyword(name).is_none()
}

pub(crate) fn quote(name: &str) -> String {
    let mut quoted = String::from('"');
    for c in name.chars() {
        match c {
            '"' | '\\' => quoted.extend(['\\', c]),
            c if c != ' ' && is_hidden(c) => quoted.extend(c.escape_unicode()),
            c => quoted.push(c),
        }
    }
    quoted + "\""
}

/// Reads a quoted name, from just after its opening quote.
fn unquote(text: &str) -> Result<(Token, &str), ParseError> {
    let mut name = String::new();
    let mut chars = text.chars();
    loop {
        match chars.next().ok_or(ParseError::UnclosedQuote)? {
            '"' => return Ok((Token::Name(Principal::new(&name)?), chars.as_str())),
            '\\' => {
                let (c, rest) = unescape(chars.as_str()).ok_or(ParseError::BadEscape)?;
                name.push(c);
                chars = rest.chars();
            }
            c => name.push(c),
        }
    }
}

/// Reads an escape, from just after its backslash.
fn unescape(text: &str) -> Option<(char, &str)> {
    if let Some(rest) = text.strip_prefix(['"', '\\']) {
        return Some((text.chars().next()?, rest));
    }
    let (digits, rest) = text.strip_prefix("u{")?.split_once('}')?;
    Some((char::from_u32(u32::from_str_radix(digits, 16).ok()?)?, rest))
}

/// Reads a fresh principal, from just after its `#`.
fn fresh(text: &str) -> Result<(Token, &str), ParseError> {
    let (digits, rest) = split_word(text);
    let well_formed = digits.len() == 32 && digits.bytes().all(|b| b.is_ascii_hexdigit());
    let id = u128::from_str_radix(digits, 16).ok().filter(|_| well_formed);
    Ok((Token::Name(Principal::fresh(id.ok_or(ParseError::BadFresh)?)), rest))
}

fn word(text: &str, first: char) -> Result<(Token, &str), ParseError> {
    match split_word(text) {
        ("", _) => Err(ParseError::BadCharacter(first)),
        (word, rest) => match keyword(word) {
            Some(token) => Ok((token, rest)),
            None => Ok((Token::Name(Principal::new(word)?), rest)),
        },
    }
}

pub(crate) fn tokens(text: &str) -> Result<Vec<Token>, ParseError> {
    let mut tokens = Vec::new();
    let mut text = text.trim_start();
    while let Some(first) = text.chars().next() {
        let (token, rest) = match (symbol(text), first) {
            (Some(found), _) => found,
            (None, '"') => unquote(&text[1..])?,
            (None, '#') => fresh(&text[1..])?,
            (None, _) => word(text, first)?,
        };
        tokens.push(token);
        text = rest.trim_start();
    }
    Ok(tokens)
}
