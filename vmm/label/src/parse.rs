//! The grammar of labels.
//!
//! ```text
//! label   = "public" | "top" | "bottom" | formula [ "%%" formula ]
//! formula = operand { "&" operand } | operand { "|" operand }
//! operand = principal | "true" | "false" | "(" formula ")"
//! ```

use std::{iter::Peekable, vec};

use crate::{
    Formula, Label, MAX_NAME, MAX_NESTING, MAX_TEXT, Principal, TooLarge,
    lex::{self, Token},
};

/// The most that the intermediate results of one parse may weigh together. It bounds the work that
/// hostile text can cause, and is twice what the largest label needs in its printed form.
const WORK: usize = 262_144;
/// The most characters of the input that an error repeats.
const EXCERPT: usize = 120;

/// Why some text is not a label, formula or principal. Any of the text that it repeats is escaped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// There is no text.
    #[error("it is empty; write a principal such as `alice`, or `public` for no restriction")]
    Empty,
    /// `&` and `|` stand side by side.
    #[error("`&` and `|` are mixed without parentheses; write `{and_first}` or `{or_first}`")]
    Ambiguous {
        /// The reading in which `&` binds tighter.
        and_first: String,
        /// The reading in which `|` binds tighter.
        or_first: String,
    },
    /// A token is out of place, or the text ends early.
    #[error("expected {expected}, found {found}")]
    Unexpected {
        /// What the grammar allows here.
        expected: &'static str,
        /// What is there.
        found: String,
    },
    /// `public`, `top` or `bottom` is used as part of a formula.
    #[error(
        "`{0}` is a whole label and cannot be part of a formula; use `true` or `false`, or \
         \"{0}\" in double quotes for a principal of that name"
    )]
    WholeLabel(&'static str),
    /// A character that is neither an operator nor part of an unquoted name.
    #[error(
        "unexpected {0:?}; join principals with `&` or `|`, and put an unusual name in double quotes"
    )]
    BadCharacter(char),
    /// A quoted name does not end.
    #[error("a quoted name has no closing quote")]
    UnclosedQuote,
    /// A backslash in a quoted name starts no known escape.
    #[error(r#"unknown escape in a quoted name; use \", \\ or \u{{HEX}}"#)]
    BadEscape,
    /// A `#` does not start a fresh principal.
    #[error("`#` starts a fresh principal, and 32 hexadecimal digits must follow it")]
    BadFresh,
    /// A name of no characters.
    #[error("a principal's name cannot be empty")]
    EmptyName,
    /// A name longer than [`MAX_NAME`].
    #[error("a principal's name is longer than {MAX_NAME} bytes")]
    LongName,
    /// Parentheses deeper than [`MAX_NESTING`].
    #[error("parentheses are nested more than {MAX_NESTING} deep")]
    TooDeep,
    /// The text, or what it multiplies out to, passes the size limit.
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
}

pub(crate) fn label(text: &str) -> Result<Label, ParseError> {
    let mut parser = Parser::new(text)?;
    match text.trim() {
        "public" => return Ok(Label::public()),
        "top" => return Ok(Label::top()),
        "bottom" => return Ok(Label::bottom()),
        _ => {}
    }
    let secrecy = parser.formula(0)?;
    let integrity = match parser.tokens.next_if_eq(&Token::Separator) {
        Some(_) => parser.formula(0)?,
        None => Formula::truth(),
    };
    parser.expect(None, "`&`, `|` or the end")?;
    Ok(Label::new(secrecy, integrity))
}

pub(crate) fn formula(text: &str) -> Result<Formula, ParseError> {
    let mut parser = Parser::new(text)?;
    let formula = parser.formula(0)?;
    parser.expect(None, "`&`, `|` or the end")?;
    Ok(formula)
}

pub(crate) fn principal(text: &str) -> Result<Principal, ParseError> {
    let mut parser = Parser::new(text)?;
    match parser.tokens.next() {
        Some(Token::Name(name)) => parser.expect(None, "the end").map(|()| name),
        other => Err(unexpected("a principal", other)),
    }
}

struct Parser {
    tokens: Peekable<vec::IntoIter<Token>>,
    work_left: usize,
}

impl Parser {
    fn new(text: &str) -> Result<Self, ParseError> {
        if text.len() > MAX_TEXT {
            return Err(TooLarge.into());
        }
        let tokens = lex::tokens(text)?;
        if tokens.is_empty() {
            return Err(ParseError::Empty);
        }
        Ok(Self { tokens: tokens.into_iter().peekable(), work_left: WORK })
    }

    fn expect(&mut self, token: Option<Token>, expected: &'static str) -> Result<(), ParseError> {
        let found = self.tokens.next();
        if found == token { Ok(()) } else { Err(unexpected(expected, found)) }
    }

    fn formula(&mut self, depth: usize) -> Result<Formula, ParseError> {
        let mut operands = vec![self.operand(depth)?];
        let mut operators = Vec::new();
        while let Some(operator) = self.tokens.next_if(|t| matches!(t, Token::And | Token::Or)) {
            operators.push(operator);
            operands.push(self.operand(depth)?);
        }
        match (operators.contains(&Token::And), operators.contains(&Token::Or)) {
            (false, false) => Ok(operands.remove(0)),
            (true, false) => self.charge(Formula::all(&operands)?),
            (false, true) => self.disjunction(&operands),
            (true, true) => Err(ParseError::Ambiguous {
                and_first: reading(&operands, &operators, &Token::And, &Token::Or),
                or_first: reading(&operands, &operators, &Token::Or, &Token::And),
            }),
        }
    }

    fn operand(&mut self, depth: usize) -> Result<Formula, ParseError> {
        match self.tokens.next() {
            Some(Token::Name(name)) => Ok(name.into()),
            Some(Token::Constant(true)) => Ok(Formula::truth()),
            Some(Token::Constant(false)) => Ok(Formula::falsity()),
            Some(Token::Label(word)) => Err(ParseError::WholeLabel(word)),
            Some(Token::Open) if depth == MAX_NESTING => Err(ParseError::TooDeep),
            Some(Token::Open) => {
                let inner = self.formula(depth + 1)?;
                self.expect(Some(Token::Close), "`&`, `|` or `)`")?;
                Ok(inner)
            }
            other => Err(unexpected("a principal", other)),
        }
    }

    /// Single clauses merge in one step; only the other operands need multiplying out.
    fn disjunction(&mut self, operands: &[Formula]) -> Result<Formula, ParseError> {
        let (single, others): (Vec<_>, Vec<_>) =
            operands.iter().partition(|operand| operand.clauses().len() == 1);
        let merged = Formula::any(single.into_iter().flat_map(Formula::clauses).flatten())?;
        let merged = self.charge(merged)?;
        others.into_iter().try_fold(merged, |so_far, operand| self.charge(so_far.or(operand)?))
    }

    fn charge(&mut self, formula: Formula) -> Result<Formula, ParseError> {
        self.work_left = self.work_left.checked_sub(formula.weight()).ok_or(TooLarge)?;
        Ok(formula)
    }
}

fn unexpected(expected: &'static str, found: Option<Token>) -> ParseError {
    let found = found.map_or("the end".into(), |token| format!("`{}`", excerpt(token.to_string())));
    ParseError::Unexpected { expected, found }
}

/// Prints a mixed chain with parentheses around each run of the `tight` operator.
fn reading(operands: &[Formula], operators: &[Token], tight: &Token, loose: &Token) -> String {
    let mut operands = operands.iter().map(|operand| match operand.clauses().flatten().nth(1) {
        Some(_) => format!("({operand})"),
        None => operand.to_string(),
    });
    let groups = operators.split(|operator| operator == loose).map(|run| {
        let members: Vec<_> = operands.by_ref().take(run.len() + 1).collect();
        let text = members.join(&format!(" {tight} "));
        if run.is_empty() { text } else { format!("({text})") }
    });
    excerpt(groups.collect::<Vec<_>>().join(&format!(" {loose} ")))
}

fn excerpt(text: String) -> String {
    match text.char_indices().nth(EXCERPT) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}
