//! Finds where a document begins inside one that was cut short.
//!
//! After `"object":` or `[`, a parser takes the next document for a part of the damaged one, and
//! so loses it. Two kinds of brace are therefore looked into before the parser gets them: one in
//! the first column, and one that opens a watch event, as when a writer dies in mid-line.

use std::io::{self, BufRead};

use super::cursor::Cursor;
use crate::input::limits::{MAX_BYTES, MAX_DEPTH};

pub(super) struct Boundaries {
    /// An array may hold watch events, and an object does not.
    is_in_array: bool,
    /// Up to this offset, the input is known to be a part of the present document.
    settled: u64,
}

/// How far an object reaches, judged by its brackets and quotes alone.
enum Extent {
    Whole { length: usize, ends_indented: bool },
    CutShort,
    PastTheLimits { length: usize },
}

/// Passes over what is left of a bad document.
pub(super) fn skip_to_next(input: &mut Cursor<impl BufRead>) -> io::Result<()> {
    let mut boundaries = Boundaries::inside(b'{');
    while let Some(byte) = input.peek(0)? {
        if (byte, input.column) == (b'{', 1) || boundaries.is_at_one(input)? {
            break;
        }
        input.advance()?;
    }
    Ok(())
}

impl Boundaries {
    /// For the document whose `first` byte this is.
    pub(super) fn inside(first: u8) -> Self {
        Self { is_in_array: first == b'[', settled: 0 }
    }

    pub(super) fn is_at_one(&mut self, input: &mut Cursor<impl BufRead>) -> io::Result<bool> {
        if input.peek(0)? != Some(b'{') || input.offset < self.settled {
            return Ok(false);
        }
        let (begins_line, is_event) = (input.column == 1, opens_event(input, 0)?);
        // What follows it may be long in coming, and a deletion must not wait for that.
        let is_stray_event = is_event && !self.is_in_array;
        match (begins_line, is_event) {
            (false, false) => return Ok(false),
            (true, _) if is_stray_event => return Ok(true),
            _ => {}
        }
        let length = match extent(input)? {
            Extent::CutShort => return Ok(true),
            Extent::PastTheLimits { length } => length,
            Extent::Whole { length, ends_indented } => {
                let ends_line = matches!(input.peek(length)?, Some(b'\r' | b'\n'));
                if is_stray_event && ends_line && !ends_indented {
                    return Ok(true);
                }
                let next = past_space(input, length)?;
                if !matches!(input.peek(next)?, Some(b',' | b']' | b'}')) {
                    return Ok(true);
                }
                length
            }
        };
        self.settled = input.offset + length as u64;
        Ok(false)
    }
}

/// Whether a watch event begins at this distance, with its keys in kubectl's order or sorted. No
/// string can hold either opening, as its quotes would be escaped.
fn opens_event(input: &mut Cursor<impl BufRead>, at: usize) -> io::Result<bool> {
    const TYPES: &[&str] =
        &["\"ADDED\"", "\"MODIFIED\"", "\"DELETED\"", "\"BOOKMARK\"", "\"ERROR\""];
    const OBJECT: &[&str] = &["\"object\""];
    let type_first = [&["{"], &["\"type\""], &[":"], TYPES, &[","], OBJECT];
    let object_first = [&["{"], OBJECT, &[":"], &["{"], &["\"apiVersion\"", "\"kind\""]];
    Ok(has_tokens(input, at, &type_first)? || has_tokens(input, at, &object_first)?)
}

/// Whether one token of each set follows in turn, with any space between them.
fn has_tokens(
    input: &mut Cursor<impl BufRead>,
    mut at: usize,
    sets: &[&[&str]],
) -> io::Result<bool> {
    'sets: for &set in sets {
        at = past_space(input, at)?;
        for token in set {
            if input.has_at(at, token)? {
                at += token.len();
                continue 'sets;
            }
        }
        return Ok(false);
    }
    Ok(true)
}

fn extent(input: &mut Cursor<impl BufRead>) -> io::Result<Extent> {
    let (mut depth, mut is_in_string, mut is_escaped) = (0, false, false);
    let (mut previous, mut last_token, mut ends_indented) = (0, b':', false);
    for at in 0..MAX_BYTES {
        let Some(byte) = input.peek(at)? else {
            return Ok(Extent::CutShort);
        };
        if previous == b'\n' {
            ends_indented = byte.is_ascii_whitespace();
        }
        match byte {
            b'\n' if is_in_string => return Ok(Extent::CutShort),
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = is_in_string,
            b'"' => is_in_string = !is_in_string,
            _ if is_in_string => {}
            b'{' if previous == b'\n'
                && (!b":[,".contains(&last_token) || opens_event(input, at)?) =>
            {
                return Ok(Extent::CutShort);
            }
            b'{' | b'[' if depth == MAX_DEPTH => return Ok(Extent::PastTheLimits { length: at }),
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth == 1 => {
                return Ok(Extent::Whole { length: at + 1, ends_indented });
            }
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        if !byte.is_ascii_whitespace() {
            last_token = byte;
        }
        previous = byte;
    }
    Ok(Extent::PastTheLimits { length: MAX_BYTES })
}

fn past_space(input: &mut Cursor<impl BufRead>, mut at: usize) -> io::Result<usize> {
    while at < MAX_BYTES && input.peek(at)?.is_some_and(|byte| byte.is_ascii_whitespace()) {
        at += 1;
    }
    Ok(at)
}
