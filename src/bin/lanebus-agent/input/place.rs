//! Where something is in the input, and what is wrong there.

use std::fmt::{self, Display};
use std::io;
use std::path::Path;
use std::sync::Arc;

/// A file, and within it perhaps a document and a path such as `items[3].metadata`.
#[derive(Clone)]
pub(crate) struct Place {
    file: Arc<str>,
    document_line: Option<usize>,
    path: String,
}

impl Place {
    pub(crate) fn file(path: &Path) -> Self {
        let name = match path.to_string_lossy() {
            name if name == "-" => "standard input".into(),
            name if name.contains(char::is_control) => format!("{name:?}").into(),
            name => name,
        };
        Self { file: name.into(), document_line: None, path: String::new() }
    }

    pub(super) fn document_at(&self, line: usize) -> Self {
        Self { document_line: Some(line), ..self.clone() }
    }

    pub(crate) fn field(&self, name: &str) -> Self {
        let is_set_off = self.path.is_empty() || name.starts_with('.');
        let dot = if is_set_off { "" } else { "." };
        self.extended(format_args!("{dot}{name}"))
    }

    pub(crate) fn item(&self, index: usize) -> Self {
        self.extended(format_args!("[{index}]"))
    }

    /// For a key that the user chose, such as a label's.
    pub(crate) fn key(&self, key: &str) -> Self {
        self.extended(format_args!("[{key:?}]"))
    }

    fn extended(&self, step: fmt::Arguments<'_>) -> Self {
        Self {
            file: self.file.clone(),
            document_line: self.document_line,
            path: format!("{}{step}", self.path),
        }
    }

    pub(crate) fn problem(&self, cause: impl Display) -> Problem {
        Problem(format!("{self}: {cause}"))
    }

    /// A problem at an exact spot in the file. Both numbers count from 1.
    pub(super) fn problem_at(&self, line: usize, column: usize, cause: impl Display) -> Problem {
        let file = &self.file;
        Problem(format!("{file}, line {line}, column {column}: {cause}"))
    }

    /// A problem at the spot that follows `before`, which is the file's text up to there.
    pub(crate) fn problem_after(&self, before: &str, cause: impl Display) -> Problem {
        let line = before.matches('\n').count() + 1;
        let last = before.rsplit('\n').next().unwrap_or_default();
        self.problem_at(line, last.chars().count() + 1, cause)
    }

    pub(super) fn unreadable(&self, error: &io::Error) -> Problem {
        self.problem(format_args!("cannot be read: {error}"))
    }
}

impl Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.file)?;
        if let Some(line) = self.document_line {
            write!(f, ", document at line {line}")?;
        }
        if !self.path.is_empty() {
            write!(f, ", {}", self.path)?;
        }
        Ok(())
    }
}

/// A place and a cause.
#[derive(Debug)]
pub(crate) struct Problem(String);

impl Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Problem {}
