//! JSON values one after another, as `kubectl --watch` writes them.

mod boundary;
mod checked;
mod cursor;

use std::io::{self, BufRead, Read};

use serde::de::{Deserialize, IgnoredAny};

use self::boundary::Boundaries;
use self::cursor::Cursor;
use super::limits::MAX_BYTES;
use super::{Document, Place, Problem, cause};

pub(super) fn is_valid(text: &str) -> bool {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    values.all(|value| value.is_ok())
}

/// Whether the first value is JSON as far as it goes: to its end, or to where it is cut short.
pub(super) fn begins_well(source: impl BufRead) -> bool {
    let mut input = Cursor::new(source);
    let mut parser = serde_json::Deserializer::from_reader(OneValue::new(&mut input, b'{'));
    IgnoredAny::deserialize(&mut parser).err().is_none_or(|error| error.is_eof())
}

pub(super) struct Reader<R> {
    input: Cursor<R>,
    file: Place,
    state: State,
}

enum State {
    BetweenValues,
    InBadValue,
    Ended,
}

impl<R: BufRead> Reader<R> {
    pub(super) fn new(source: R, file: Place) -> Self {
        Self { input: Cursor::new(source), file, state: State::BetweenValues }
    }

    /// Whether what comes next is a line that begins with `text`.
    pub(super) fn is_before(&mut self, text: &str) -> io::Result<bool> {
        self.skip_space()?;
        Ok(self.input.column == 1 && self.input.has_at(0, text)?)
    }

    /// What has not been read, and how many lines came before it.
    pub(super) fn into_rest(self) -> (impl BufRead, usize) {
        let lines = self.input.line - 1;
        (self.input.into_rest(), lines)
    }

    fn skip_space(&mut self) -> io::Result<()> {
        // Files that were joined with `cat` each bring their byte-order mark.
        let is_space =
            |byte: u8| byte.is_ascii_whitespace() || "\u{feff}".as_bytes().contains(&byte);
        while self.input.peek(0)?.is_some_and(is_space) {
            self.input.advance()?;
        }
        Ok(())
    }

    /// Stops just before the next value, and gives its first byte.
    fn find_value(&mut self) -> io::Result<Option<u8>> {
        if let State::InBadValue = self.state {
            boundary::skip_to_next(&mut self.input)?;
        }
        self.skip_space()?;
        self.input.peek(0)
    }

    fn read_value(&mut self, first: u8) -> Result<Document, Problem> {
        let (line, column) = (self.input.line, self.input.column);
        if !matches!(first, b'{' | b'[') {
            let cause = match first {
                b'/' | b'#' => "bad JSON: it may have no comments",
                _ => "bad JSON: expected `{` or `[`; give kubectl `-o json`",
            };
            return Err(self.file.problem_at(line, column, cause));
        }
        let place = self.file.document_at(line);
        let mut bytes = OneValue::new(&mut self.input, first);
        let error = match checked::read(&mut bytes) {
            Ok(value) => return Ok(Document { place, value }),
            Err(error) => error,
        };

        let message = error.to_string();
        let cause = message.split(" at line ").next().unwrap_or_default();
        let cut_short = |line| place.problem(format_args!("bad JSON: line {line} is cut short"));
        // The parser counts from the start of the value.
        let (line, column) = match (error.line(), error.column()) {
            _ if error.is_eof() => return Err(cut_short(bytes.last_line)),
            _ if error.is_io() => return Err(place.problem(cause)),
            // It has just read the end of a line, in the middle of a string or a word.
            (lines, 0) => return Err(cut_short(line + lines - 2)),
            (1, columns) => (line, column + columns - 1),
            (lines, columns) => (line + lines - 1, columns),
        };
        let prefix = if error.is_syntax() { "bad JSON: " } else { "" };
        Err(self.file.problem_at(line, column, format_args!("{prefix}{cause}")))
    }
}

impl<R: BufRead> Iterator for Reader<R> {
    type Item = Result<Document, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        if let State::Ended = self.state {
            return None;
        }
        let (state, item) = match self.find_value() {
            Ok(Some(first)) => match self.read_value(first) {
                Ok(document) => (State::BetweenValues, Some(Ok(document))),
                Err(problem) => (State::InBadValue, Some(Err(problem))),
            },
            Ok(None) => (State::Ended, None),
            Err(error) => (State::Ended, Some(Err(self.file.unreadable(&error)))),
        };
        self.state = state;
        item
    }
}

/// Hands the parser one byte at a time, and ends where the next document begins.
struct OneValue<'a, R> {
    input: &'a mut Cursor<R>,
    boundaries: Boundaries,
    length: usize,
    /// The last line that had more than space on it.
    last_line: usize,
}

impl<'a, R> OneValue<'a, R> {
    fn new(input: &'a mut Cursor<R>, first: u8) -> Self {
        Self { boundaries: Boundaries::inside(first), length: 0, last_line: input.line, input }
    }
}

impl<R: BufRead> Read for OneValue<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.length == MAX_BYTES {
            return Err(io::Error::other(cause::too_large(MAX_BYTES)));
        }
        if buffer.is_empty() || self.length > 0 && self.boundaries.is_at_one(self.input)? {
            return Ok(0);
        }
        // A CR is left out, so that a line cut short is reported alike whichever way it ends.
        if self.input.has_at(0, "\r\n")? {
            self.input.advance()?;
        }
        let Some(byte) = self.input.advance()? else {
            return Ok(0);
        };
        if !byte.is_ascii_whitespace() {
            self.last_line = self.input.line;
        }
        self.length += 1;
        buffer[0] = byte;
        Ok(1)
    }
}
