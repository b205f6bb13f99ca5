//! Reads files and streams into documents, whatever their encoding and format.
//!
//! Any of them may hold a password, so an error here names the place and never quotes the text.

mod cause;
mod document;
mod format;
mod json;
mod limits;
mod place;
mod text;
mod yaml;

use std::io::{self, BufRead, Read};
use std::iter;
use std::path::Path;

pub(crate) use self::document::Document;
use self::format::Format;
use self::limits::MAX_BYTES;
pub(crate) use self::place::{Place, Problem};
pub(crate) use self::text::read_text;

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
