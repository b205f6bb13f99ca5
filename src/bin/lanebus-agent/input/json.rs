//! JSON values one after another, as `kubectl --watch` writes them.

use std::cell::Cell;
use std::fmt;
use std::io::{self, BufRead, Read};

use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use super::{Document, MAX_BYTES, MAX_DEPTH, MAX_VALUES, Place, Problem, cause};

pub(super) fn is_valid(text: &str) -> bool {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    values.all(|value| value.is_ok())
}

pub(super) struct Reader<R> {
    bytes: Bytes<R>,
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
        let bytes = Bytes { source, last: 0, is_put_back: false, line: 1, column: 0, allowance: 0 };
        Self { bytes, file, state: State::BetweenValues }
    }

    /// Stops just before the next value. False at the end of the input.
    fn find_value(&mut self) -> io::Result<bool> {
        let bytes = &mut self.bytes;
        if let State::InBadValue = self.state {
            // Of indented JSON and of JSON lines alike, only a new value has a brace in the first
            // column. If the bad one was cut short, that brace is the byte just read.
            while (bytes.last, bytes.column) != (b'{', 1) {
                if bytes.next()?.is_none() {
                    return Ok(false);
                }
            }
            bytes.is_put_back = true;
        }
        while let Some(byte) = bytes.next()? {
            // Files that were joined with `cat` each bring their byte-order mark.
            if !byte.is_ascii_whitespace() && !"\u{feff}".as_bytes().contains(&byte) {
                bytes.is_put_back = true;
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn read_value(&mut self) -> Result<Document, Problem> {
        let place = self.file.document_at(self.bytes.line);
        if !matches!(self.bytes.last, b'{' | b'[') {
            self.bytes.is_put_back = false;
            return Err(self.problem_here(match self.bytes.last {
                b'/' => "bad JSON: it may have no comments",
                _ => "bad JSON: expected `{` or `[`",
            }));
        }
        self.bytes.allowance = MAX_BYTES;
        let seed = Checked { depth: 0, count: &Cell::new(0) };
        let start = (self.bytes.line, self.bytes.column);
        let mut parser = serde_json::Deserializer::from_reader(&mut self.bytes);
        match seed.deserialize(&mut parser) {
            Ok(value) => Ok(Document { place, value }),
            Err(error) => Err(self.describe(&error, start)),
        }
    }

    /// The parser reads on a little after a fault, and counts from the `start` of the value.
    fn describe(&self, error: &serde_json::Error, start: (usize, usize)) -> Problem {
        let message = error.to_string();
        let cause = message.split(" at line ").next().unwrap_or_default();
        let (line, column) = match (error.line(), error.column()) {
            _ if error.is_eof() => {
                return self.problem_here("bad JSON: the input ends inside a value");
            }
            (0, _) => return self.problem_here(cause),
            (line, 0) => {
                let cause = format_args!("bad JSON: line {} is cut short", start.0 + line - 2);
                return self.file.document_at(start.0).problem(cause);
            }
            (1, column) => (start.0, start.1 + column - 1),
            (line, column) => (start.0 + line - 1, column),
        };
        let prefix = if error.is_syntax() { "bad JSON: " } else { "" };
        (self.file).problem_at(line, column, format_args!("{prefix}{cause}"))
    }

    fn problem_here(&self, cause: impl fmt::Display) -> Problem {
        let Bytes { line, column, .. } = self.bytes;
        self.file.problem_at(line, column, cause)
    }
}

impl<R: BufRead> Iterator for Reader<R> {
    type Item = Result<Document, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        if let State::Ended = self.state {
            return None;
        }
        let (state, item) = match self.find_value() {
            Ok(true) => match self.read_value() {
                Ok(document) => (State::BetweenValues, Some(Ok(document))),
                Err(problem) => (State::InBadValue, Some(Err(problem))),
            },
            Ok(false) => (State::Ended, None),
            Err(error) => (State::Ended, Some(Err(self.file.unreadable(&error)))),
        };
        self.state = state;
        item
    }
}

/// Hands the parser one byte at a time, so that it takes nothing of the next value.
struct Bytes<R> {
    source: R,
    /// The byte last read, or 0 before the first and after the last.
    last: u8,
    is_put_back: bool,
    line: usize,
    /// In bytes, as the parser counts.
    column: usize,
    /// How much more the value being read may take.
    allowance: usize,
}

impl<R: BufRead> Bytes<R> {
    fn next(&mut self) -> io::Result<Option<u8>> {
        if std::mem::take(&mut self.is_put_back) {
            return Ok(Some(self.last));
        }
        let previous = std::mem::take(&mut self.last);
        let Some(byte) = self.source.by_ref().bytes().next().transpose()? else {
            return Ok(None);
        };
        if previous == b'\n' {
            (self.line, self.column) = (self.line + 1, 0);
        }
        self.column += 1;
        self.last = byte;
        Ok(Some(byte))
    }
}

impl<R: BufRead> Read for Bytes<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(slot) = buffer.first_mut() else {
            return Ok(0);
        };
        self.allowance = (self.allowance.checked_sub(1))
            .ok_or_else(|| io::Error::other(cause::too_large(MAX_BYTES)))?;
        Ok(self.next()?.map(|byte| *slot = byte).map_or(0, |()| 1))
    }
}

/// Reads a [`Value`] within the limits, and refuses a repeated key, which `Value` would hide.
#[derive(Clone, Copy)]
struct Checked<'a> {
    depth: usize,
    count: &'a Cell<usize>,
}

impl Checked<'_> {
    fn deeper<E: de::Error>(self) -> Result<Self, E> {
        match self.depth + 1 {
            depth @ ..=MAX_DEPTH => Ok(Self { depth, ..self }),
            _ => Err(E::custom(cause::too_deep())),
        }
    }
}

impl<'de> DeserializeSeed<'de> for Checked<'_> {
    type Value = Value;

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        if self.count.replace(self.count.get() + 1) == MAX_VALUES {
            return Err(de::Error::custom(cause::too_many_values()));
        }
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Checked<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(text.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        let seed = self.deeper()?;
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(seed)? {
            items.push(item);
        }
        Ok(items.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Value, A::Error> {
        let seed = self.deeper()?;
        let mut fields = Map::new();
        while let Some(key) = object.next_key::<String>()? {
            if fields.contains_key(&key) {
                return Err(de::Error::custom(cause::REPEATED_KEY));
            }
            fields.insert(key, object.next_value_seed(seed)?);
        }
        Ok(fields.into())
    }
}
