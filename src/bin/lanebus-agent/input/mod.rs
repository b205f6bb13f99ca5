//! Reads files and streams into documents, whatever their encoding and format.
//!
//! Any of them may hold a password, so an error here names the place and never quotes the text.

mod format;
mod json;
mod place;
mod text;
mod yaml;

use std::io::{self, BufRead, Read};
use std::iter;
use std::path::Path;

use serde_json::Value;

use self::format::Format;
pub(crate) use self::place::{Place, Problem};
pub(crate) use self::text::read_text;

/// For a file, and for one document of a stream.
const MAX_BYTES: usize = 256 << 20;
/// For one document. It bounds memory, as a value of two bytes takes far more once it is read.
const MAX_VALUES: usize = 5_000_000;
const MAX_DEPTH: usize = 100;

/// One JSON value or YAML document: an object or a list.
pub(crate) struct Document {
    pub(crate) place: Place,
    pub(crate) value: Value,
}

/// After a document that cannot be read, it goes on with the next.
pub(crate) type Documents = Box<dyn Iterator<Item = Result<Document, Problem>>>;

/// The documents of a file, or of all of standard input for `-`. There is at least one.
pub(crate) fn open(path: &Path) -> Result<Documents, Problem> {
    let file = Place::file(path);
    let text = read_text(path, MAX_BYTES)?;
    let documents: Documents = match Format::of_file(path, &text) {
        Format::Json => Box::new(json::Reader::new(io::Cursor::new(text), file.clone())),
        Format::Yaml => Box::new(yaml::Reader::new(io::Cursor::new(text), file.clone(), 0)),
    };
    let mut documents = documents.peekable();
    match documents.peek() {
        Some(_) => Ok(Box::new(documents)),
        None => Err(file.problem("is empty")),
    }
}

/// The documents on standard input, each as soon as it has arrived.
pub(crate) fn stream() -> Result<Documents, Problem> {
    let place = Place::file(Path::new("-"));
    let unreadable = |error| place.unreadable(&error);
    let mut reader = text::decoded(io::stdin()).map_err(unreadable)?;
    let mut opening = Vec::new();
    let format = Format::of_stream(&mut reader, &mut opening).map_err(unreadable)?;
    let whole = io::Cursor::new(opening).chain(reader);
    Ok(match format {
        Format::Json => json_or_yaml_after_all(whole, place),
        Format::Yaml => Box::new(yaml::Reader::new(whole, place, 0)),
    })
}

/// A YAML stream's first document may be JSON, and only the `---` after it tells.
fn json_or_yaml_after_all(source: impl BufRead + 'static, file: Place) -> Documents {
    let mut json = json::Reader::new(source, file.clone());
    let first = json.next();
    let is_whole = matches!(first, Some(Ok(_)));
    let rest = iter::once_with(move || -> Documents {
        // A failure to read comes again, and is reported then.
        if is_whole && json.is_before("---").unwrap_or(false) {
            let (rest, lines_before) = json.into_rest();
            return Box::new(yaml::Reader::new(rest, file, lines_before));
        }
        Box::new(json)
    });
    Box::new(first.into_iter().chain(rest.flatten()))
}

/// The causes that both formats share.
mod cause {
    use super::{MAX_DEPTH, MAX_VALUES};

    pub(super) const NOT_UTF8: &str = "is not UTF-8 or UTF-16; save it as UTF-8";
    pub(super) const REPEATED_KEY: &str = "this key is given twice";

    pub(super) fn too_large(limit: usize) -> String {
        format!("is too large; the limit is {} MiB", limit >> 20)
    }

    pub(super) fn too_deep() -> String {
        format!("is nested too deeply; the limit is {MAX_DEPTH} levels")
    }

    pub(super) fn too_many_values() -> String {
        format!("is too large; the limit is {MAX_VALUES} values in a document")
    }
}
