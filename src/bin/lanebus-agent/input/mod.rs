//! Reads files and streams into documents, whatever their encoding and format.
//!
//! Any of them may hold a password, so an error here names the place and never quotes the text.

mod json;
mod place;
mod text;
mod yaml;

use std::io::{self, BufRead, Read};
use std::path::Path;

use serde_json::Value;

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
    let has_yaml_name = (path.extension())
        .is_some_and(|end| end.eq_ignore_ascii_case("yaml") || end.eq_ignore_ascii_case("yml"));
    // YAML in flow style begins as JSON does, so there the name decides.
    let is_json =
        text.trim_start().starts_with(['{', '[', '/']) && (!has_yaml_name || json::is_valid(&text));
    let mut documents = documents(io::Cursor::new(text), file.clone(), is_json).peekable();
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
    let opening = opening(&mut reader).map_err(unreadable)?;
    let is_json = !yaml::begins_objects(opening.trim_ascii_start());
    let whole = io::Cursor::new(opening).chain(reader);
    Ok(documents(whole, place, is_json))
}

/// Takes just enough to tell the format, since the rest may be long in coming.
fn opening(reader: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut opening = Vec::new();
    for byte in reader.take(4096).bytes() {
        let byte = byte?;
        opening.push(byte);
        if byte.is_ascii_punctuation() {
            break;
        }
    }
    Ok(opening)
}

fn documents(reader: impl BufRead + 'static, file: Place, is_json: bool) -> Documents {
    let all: Documents = if is_json {
        Box::new(json::Reader::new(reader, file))
    } else {
        Box::new(yaml::Reader::new(reader, file))
    };
    Box::new(all.map(|document| match document? {
        Document { place, value } if !value.is_object() && !value.is_array() => Err(place.problem(
            "is plain text, not a JSON or YAML object; give kubectl `-o json` or `-o yaml`",
        )),
        document => Ok(document),
    }))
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
