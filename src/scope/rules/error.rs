//! What is wrong with a set of rules, and where.

use std::fmt;

/// Past this many, faults are only counted, so that an error stays small whatever the input.
const MAX_LISTED_FAULTS: usize = 1000;

/// Rules are invalid. The message lists every fault with its path.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RulesError(Faults);

impl RulesError {
    /// The faults, up to the first thousand. There is at least one.
    pub fn faults(&self) -> &[Fault] {
        &self.0.listed
    }

    /// The document as a whole cannot be read.
    pub(super) fn unreadable(problem: impl fmt::Display) -> Self {
        let mut faults = Faults::default();
        faults.add(Path::Root, problem);
        Self(faults)
    }
}

impl fmt::Display for RulesError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "invalid rules: ";
        for fault in self.faults() {
            write!(f, "{separator}{fault}")?;
            separator = "; ";
        }
        match self.0.unlisted {
            0 => Ok(()),
            more => write!(f, "; and {more} more"),
        }
    }
}

impl std::error::Error for RulesError {}

/// One thing that is wrong with a set of rules.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fault {
    path: String,
    message: String,
}

impl Fault {
    /// Where it is within the rules, such as `clusterLabelSelectors[1].requirements[0].key`. Empty
    /// for the document as a whole.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// What is wrong there.
    pub fn message(&self) -> &str {
        &self.message
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.path() {
            "" => f.write_str(&self.message),
            path => write!(f, "{path}: {}", self.message),
        }
    }
}

/// The faults found so far.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Faults {
    listed: Vec<Fault>,
    unlisted: usize,
}

impl Faults {
    pub(super) fn add(&mut self, path: Path<'_>, message: impl fmt::Display) {
        if self.listed.len() < MAX_LISTED_FAULTS {
            self.listed.push(Fault { path: path.to_string(), message: message.to_string() });
        } else {
            self.unlisted += 1;
        }
    }

    pub(super) fn into_result(self) -> Result<(), RulesError> {
        if self.listed.is_empty() { Ok(()) } else { Err(RulesError(self)) }
    }
}

/// A place in the rules. It becomes text only if something is wrong there.
#[derive(Debug, Clone, Copy)]
pub(super) enum Path<'a> {
    Root,
    Field(&'a Path<'a>, &'a str),
    Item(&'a Path<'a>, usize),
}

impl<'a> Path<'a> {
    pub(super) fn field(&'a self, name: &'a str) -> Self {
        Self::Field(self, name)
    }

    pub(super) fn item(&'a self, index: usize) -> Self {
        Self::Item(self, index)
    }
}

impl fmt::Display for Path<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Root => Ok(()),
            Self::Field(Self::Root, name) => write!(f, "{}", name.escape_debug()),
            Self::Field(parent, name) => write!(f, "{parent}.{}", name.escape_debug()),
            Self::Item(parent, index) => write!(f, "{parent}[{index}]"),
        }
    }
}
