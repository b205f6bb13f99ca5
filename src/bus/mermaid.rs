//! The syntax of a Mermaid flowchart.

use std::fmt::{self, Write};

pub(crate) struct Flowchart {
    source: String,
    depth: usize,
}

pub(crate) enum Shape {
    Rounded,
    Hexagon,
}

/// Labels are written as given, so a user's words in them must be [`Text`].
impl Flowchart {
    pub(crate) fn new() -> Self {
        Self { source: "flowchart LR\n".into(), depth: 1 }
    }

    pub(crate) fn begin_group(&mut self, id: &str, label: &str) {
        self.line(format_args!("subgraph {id}[\"{label}\"]"));
        self.depth += 1;
    }

    pub(crate) fn end_group(&mut self) {
        self.depth -= 1;
        self.line(format_args!("end"));
    }

    pub(crate) fn node(&mut self, id: &str, shape: Shape, label: &str) {
        let (open, close) = match shape {
            Shape::Rounded => ("([", "])"),
            Shape::Hexagon => ("{{", "}}"),
        };
        self.line(format_args!("{id}{open}\"{label}\"{close}"));
    }

    pub(crate) fn arrow_to_new(&mut self, from: &str, id: &str, label: &str) {
        self.line(format_args!("{from} --> {id}[\"{label}\"]"));
    }

    pub(crate) fn dotted_arrow(&mut self, from: &str, to: &str) {
        self.line(format_args!("{from} -.-> {to}"));
    }

    pub(crate) fn finish(self) -> String {
        self.source
    }

    fn line(&mut self, line: fmt::Arguments<'_>) {
        self.source += &format!("{}{line}\n", "  ".repeat(self.depth));
    }
}

/// A name as entity codes, but for characters that neither Mermaid, Markdown nor HTML reads.
pub(crate) struct Text<'a>(pub(crate) &'a str);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            _ if c.is_alphanumeric() => f.write_char(c),
            ' ' | '-' | '/' => f.write_char(c),
            _ => write!(f, "#{};", u32::from(c)),
        })
    }
}
