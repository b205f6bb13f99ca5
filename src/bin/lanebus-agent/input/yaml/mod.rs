//! YAML documents, each parsed alone so that a bad one costs only itself.

mod node;

use std::io::{BufRead, Read};
use std::path::Path;

use serde_saphyr::budget::BudgetBreach;
use serde_saphyr::{Error, NonFiniteFloatPolicy, Options};

use self::node::Node;
use super::limits::{MAX_BYTES, MAX_DEPTH, MAX_VALUES};
use super::{Document, Place, Problem, cause};

/// What aliases may add to a document. The first two are for each of its bytes, so that many
/// small documents cannot do together what one may not.
const ALIASED_VALUES_PER_BYTE: usize = 10;
const ALIASED_TEXT_PER_BYTE: usize = 100;
const MAX_ALIASED_VALUES: usize = 500_000;

/// Whether `text` begins with a good document.
pub(super) fn begins_well(text: &[u8]) -> bool {
    matches!(Reader::new(text, Place::file(Path::new("")), 0).next(), Some(Ok(_)))
}

/// Whether the line stands between documents.
pub(super) fn is_marker(line: &[u8]) -> bool {
    after_marker(line, b"---").or(after_marker(line, b"...")).is_some()
}

pub(super) struct Reader<R> {
    /// `None` once it has ended or failed.
    source: Option<R>,
    file: Place,
    /// The `---` line that ended the document before.
    carried: Vec<u8>,
    lines_read: usize,
}

/// The lines of one document.
struct Chunk {
    bytes: Vec<u8>,
    lines_before: usize,
    /// The first line that is not blank, a comment, a directive or a bare marker.
    content_line: Option<usize>,
}

impl<R: BufRead> Reader<R> {
    pub(super) fn new(source: R, file: Place, lines_read: usize) -> Self {
        Self { source: Some(source), file, carried: Vec::new(), lines_read }
    }

    /// YAML forbids a marker in the first column anywhere but between documents.
    fn read_chunk(&mut self, mut source: R) -> Result<Chunk, Problem> {
        let mut chunk =
            Chunk { bytes: Vec::new(), lines_before: self.lines_read, content_line: None };
        let mut line = std::mem::take(&mut self.carried);
        loop {
            if line.is_empty() {
                let room = (MAX_BYTES + 1 - chunk.bytes.len()) as u64;
                let read = source.by_ref().take(room).read_until(b'\n', &mut line);
                if read.map_err(|error| self.file.unreadable(&error))? == 0 {
                    return Ok(chunk);
                }
            }
            if chunk.bytes.len() + line.len() > MAX_BYTES {
                let place = self.file.document_at(chunk.lines_before + 1);
                return Err(place.problem(cause::too_large(MAX_BYTES)));
            }
            // Files that were joined with `cat` each bring their byte-order mark.
            let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
            let (start, end) = (after_marker(text, b"---"), after_marker(text, b"..."));
            if start.is_some() && chunk.content_line.is_some() {
                self.carried = line;
                break;
            }
            self.lines_read += 1;
            let rest = start.or(end).unwrap_or(text).trim_ascii_start();
            if !matches!(rest, [] | [b'#' | b'%', ..]) {
                chunk.content_line.get_or_insert(self.lines_read);
            }
            chunk.bytes.extend_from_slice(text);
            if end.is_some() {
                break;
            }
            line.clear();
        }
        self.source = Some(source);
        Ok(chunk)
    }

    fn parse(&self, chunk: &Chunk) -> Result<Option<Document>, Problem> {
        let Some(line) = chunk.content_line else {
            return Ok(None);
        };
        let place = self.file.document_at(line);
        let text = str::from_utf8(&chunk.bytes).map_err(|_| place.problem(cause::NOT_UTF8))?;
        let mut nodes =
            serde_saphyr::from_str_multiple_with_options::<Node, Vec<_>>(text, options(text))
                .map_err(|error| match error.location().filter(|at| at.line() > 0) {
                    Some(at) => {
                        let line = chunk.lines_before + at.line() as usize;
                        place.problem_at(line, at.column() as usize, describe(&error, text))
                    }
                    None => place.problem(describe(&error, text)),
                })?;
        if nodes.len() > 1 {
            return Err(place.problem("has lines that end in CR alone; save it with LF or CRLF"));
        }
        match nodes.pop().map(|node| node.into_value(text, "")) {
            Some(value) if !value.is_object() && !value.is_array() => Err(place.problem(
                "is plain text, not a JSON or YAML object; give kubectl `-o json` or `-o yaml`",
            )),
            value => Ok(value.map(|value| Document { place, value })),
        }
    }
}

impl<R: BufRead> Iterator for Reader<R> {
    type Item = Result<Document, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let source = self.source.take()?;
            let parsed = self.read_chunk(source).and_then(|chunk| self.parse(&chunk));
            if let Some(item) = parsed.transpose() {
                return Some(item);
            }
        }
    }
}

fn after_marker<'a>(line: &'a [u8], marker: &[u8]) -> Option<&'a [u8]> {
    let rest = line.strip_prefix(marker)?;
    (rest.first().is_none_or(u8::is_ascii_whitespace)).then_some(rest)
}

fn options(text: &str) -> Options {
    serde_saphyr::options! {
        with_snippet: false,
        non_finite_float_policy: NonFiniteFloatPolicy::PassThrough,
        alias_limits: serde_saphyr::alias_limits! {
            max_total_replayed_events: MAX_ALIASED_VALUES.min(text.len() * ALIASED_VALUES_PER_BYTE),
        },
        budget: serde_saphyr::budget! {
            max_depth: MAX_DEPTH,
            max_nodes: MAX_VALUES,
            max_total_scalar_bytes: MAX_BYTES.min(text.len().saturating_mul(ALIASED_TEXT_PER_BYTE)),
            // The limits above cover these.
            max_events: usize::MAX,
            max_aliases: usize::MAX,
            max_anchors: usize::MAX,
            max_documents: usize::MAX,
            max_merge_keys: usize::MAX,
            enforce_alias_anchor_ratio: false,
        },
    }
}

/// The crate's own messages may quote the text, so only the parser's fixed ones are passed on.
fn describe(error: &Error, text: &str) -> String {
    const MULTIPLIES: &str = "its aliases multiply it past the limit; write the values out";
    match error.original_error() {
        Error::Budget { breach, .. } => match breach {
            BudgetBreach::Depth { .. } => cause::too_deep(),
            BudgetBreach::Nodes { .. } => cause::too_many_values(),
            _ => MULTIPLIES.into(),
        },
        Error::AliasReplayLimitExceeded { .. } | Error::AliasReplayStackDepthExceeded { .. } => {
            MULTIPLIES.into()
        }
        Error::RecursiveReferencesRequireWeakTypes { .. } => "an alias refers to itself".into(),
        Error::UnknownAnchor { .. } => {
            "an alias has no anchor; put text that begins with `*` in quotes".into()
        }
        Error::DuplicateMappingKey { .. } => cause::REPEATED_KEY.into(),
        Error::ExternalMessage { msg, .. } if msg.contains("recursion") => cause::too_deep(),
        Error::ExternalMessage { .. } if text.contains(":\u{a0}") => {
            "bad YAML: a colon in this document has a no-break space after it".into()
        }
        Error::ExternalMessage { msg, .. } => {
            format!("bad YAML: {}", msg.split(": `").next().unwrap_or_default())
        }
        _ => "bad YAML: a key, tag or merge here has no meaning in JSON".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With the limit lowered, as a debug build needs over half a minute to reach the real one.
    #[test]
    fn values_and_keys_are_allowed_up_to_the_limit_and_refused_past_it() {
        let parse = |text: &str| {
            let mut options = options(text);
            let limit = &mut options.budget.as_mut().unwrap().max_nodes;
            assert_eq!(std::mem::replace(limit, 5), 5_000_000);
            let parsed = serde_saphyr::from_str_with_options::<Node>(text, options);
            parsed.map(drop).map_err(|error| describe(&error, text))
        };
        assert_eq!(parse("a: [1, 2]"), Ok(()));
        assert_eq!(parse("a: [1, 2, 3]"), Err(cause::too_many_values()));
    }
}
