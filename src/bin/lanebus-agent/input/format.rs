//! Tells JSON from YAML. In flow style YAML begins as JSON does, and a stray line before JSON, such
//! as a warning of kubectl's, is YAML too.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use super::limits::MAX_BYTES;
use super::{json, yaml};

#[derive(Clone, Copy)]
pub(super) enum Format {
    Json,
    Yaml,
}

impl Format {
    pub(super) fn of_file(path: &Path, text: &str) -> Self {
        let has_yaml_name = (path.extension())
            .is_some_and(|end| end.eq_ignore_ascii_case("yaml") || end.eq_ignore_ascii_case("yml"));
        let is_yaml = match text.trim_start().bytes().next() {
            Some(b'{' | b'[') if has_yaml_name => !json::is_valid(text),
            Some(b'{' | b'[') if path == "-" => {
                !json::is_valid(text) && yaml::begins_well(text.as_bytes())
            }
            Some(b'{' | b'[' | b'/') => false,
            _ => true,
        };
        if is_yaml { Self::Yaml } else { Self::Json }
    }

    /// Moves into `opening` no more than it takes to tell, since the rest may be long in coming.
    /// That delays no YAML, whose documents are not over until a marker or the end.
    pub(super) fn of_stream(source: impl BufRead, opening: &mut Vec<u8>) -> io::Result<Self> {
        let mut source = source.take(MAX_BYTES as u64);
        let (mut is_blank, mut has_bracket) = (true, false);
        while let Some(first) = source.fill_buf()?.first().copied() {
            if is_blank && first.is_ascii_whitespace() {
                opening.push(first);
                source.consume(1);
                continue;
            }
            let (start, is_first_line) = (opening.len(), std::mem::take(&mut is_blank));
            if matches!(first, b'{' | b'[') {
                has_bracket = true;
                let value = Recorded { source: &mut source, seen: opening };
                if json::begins_well(BufReader::new(value)) {
                    return Ok(Self::Json);
                }
            }
            if !opening[start..].ends_with(b"\n") {
                source.read_until(b'\n', opening)?;
            }
            let line = &opening[start..];
            if yaml::is_marker(line) {
                return Ok(Self::Yaml);
            }
            // Such as the heading of kubectl's table, which should be reported at once.
            if is_first_line && first.is_ascii_alphanumeric() && !line.contains(&b':') {
                return Ok(Self::Json);
            }
        }
        Ok(if has_bracket && !yaml::begins_well(opening) { Self::Json } else { Self::Yaml })
    }
}

/// Keeps what is read.
struct Recorded<'a, R> {
    source: R,
    seen: &'a mut Vec<u8>,
}

impl<R: Read> Read for Recorded<'_, R> {
    /// One byte at a time, so that the source stays just past what was looked at.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.by_ref().take(1).read(buffer)?;
        self.seen.extend(&buffer[..count]);
        Ok(count)
    }
}
