//! Standard output and standard error. `println!` would panic once their reader has gone.

use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, Write};

use crate::Result;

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

/// Writes a line to standard error. If that fails, there is nowhere left to say so.
pub(crate) fn tell(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

pub(crate) fn warn(problem: impl Display) {
    tell(format_args!("warning: {problem}"));
}
