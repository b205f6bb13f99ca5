//! Standard output and standard error. `println!` would panic once their reader has gone.

use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, Write};

use crate::error::Result;

/// Writes to standard output. A reader that leaves early, as `head` does, is no error.
pub(crate) fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(format!("cannot write to standard output: {error}").into())
        }
        _ => Ok(()),
    }
}

/// Writes JSON text and a newline. JSON lets DEL and the C1 controls stand unescaped in strings, and
/// a terminal would obey them.
pub(crate) fn write_json(out: &mut dyn Write, json: &str) -> io::Result<()> {
    let is_raw_control = |c| matches!(c, '\u{7f}'..='\u{9f}');
    for piece in json.split_inclusive(is_raw_control) {
        match piece.char_indices().next_back().filter(|&(_, last)| is_raw_control(last)) {
            Some((at, control)) => write!(out, "{}\\u{:04x}", &piece[..at], u32::from(control))?,
            None => out.write_all(piece.as_bytes())?,
        }
    }
    writeln!(out)
}

/// Writes a line to standard error. If that fails, there is nowhere left to say so.
pub(crate) fn tell(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

pub(crate) fn warn(problem: impl Display) {
    tell(format_args!("warning: {problem}"));
}
