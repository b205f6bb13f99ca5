//! Bytes as people save them, into UTF-8 with no byte-order mark.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{Place, Problem, cause};

/// The whole of a file, or of standard input for `-`, unless it has over `limit` bytes.
pub(crate) fn read_text(path: &Path, limit: usize) -> Result<String, Problem> {
    let place = Place::file(path);
    let unreadable = |error| place.unreadable(&error);
    let too_large = || place.problem(cause::too_large(limit));
    let source: Box<dyn Read> = if path == "-" {
        Box::new(io::stdin())
    } else {
        let file = File::open(path).map_err(unreadable)?;
        if file.metadata().map_err(unreadable)?.len() > limit as u64 {
            return Err(too_large());
        }
        Box::new(file)
    };

    // A pipe has no length to ask for.
    let mut source = source.take(limit as u64 + 1);
    let mut bytes = Vec::new();
    decoded(&mut source).and_then(|mut text| text.read_to_end(&mut bytes)).map_err(unreadable)?;
    if source.limit() == 0 {
        return Err(too_large());
    }
    if !bytes.contains(&b'\n') {
        // Its lines, if it has several, end in CR alone.
        (bytes.iter_mut().filter(|byte| **byte == b'\r')).for_each(|byte| *byte = b'\n');
    }
    String::from_utf8(bytes).map_err(|error| {
        let good = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        place.problem_after(&String::from_utf8_lossy(good), cause::NOT_UTF8)
    })
}

/// Bad UTF-8 passes through, so that whoever reads on can say where it is.
pub(super) fn decoded(mut source: impl Read) -> io::Result<impl BufRead> {
    let mut start = Vec::new();
    source.by_ref().take(4).read_to_end(&mut start)?;
    // Each format begins with an ASCII character, so UTF-16 shows even without its mark.
    let missing_mark: &[u8] = match start[..] {
        [0, 0, ..] | [_, _, 0, 0] => {
            let why = "it is UTF-32, or not text; save it as UTF-8";
            return Err(io::Error::new(io::ErrorKind::InvalidData, why));
        }
        [_, 0, ..] => &[0xff, 0xfe],
        [0, _, ..] => &[0xfe, 0xff],
        _ => &[],
    };
    let decoder = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(missing_mark.chain(io::Cursor::new(start)).chain(source));
    Ok(BufReader::new(decoder))
}
