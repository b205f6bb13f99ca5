//! Walks a document. Serde's errors quote the value that they did not expect, and here that may be
//! a password, so these say only what kind of value it is.

use serde_json::Value;

use crate::input::{Place, Problem};

/// A value and its place. An absent field and a null one are the same, as in Kubernetes.
pub(super) struct Field<'a> {
    pub(super) place: Place,
    value: &'a Value,
}

impl<'a> Field<'a> {
    pub(super) fn new(place: Place, value: &'a Value) -> Self {
        Self { place, value }
    }

    pub(super) fn is_list(&self) -> bool {
        self.value.is_array()
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.value.get(name).is_some()
    }

    pub(super) fn get(&self, name: &str) -> Result<Self, Problem> {
        match self.value {
            Value::Null | Value::Object(_) => {
                Ok(Self::new(self.place.field(name), &self.value[name]))
            }
            _ => Err(self.is_not("an object")),
        }
    }

    /// One at a time, since each has a path of its own and there may be millions.
    pub(super) fn items(&self) -> Result<impl Iterator<Item = Self> + use<'a>, Problem> {
        let items = match self.value {
            Value::Null => &[][..],
            Value::Array(items) => items,
            _ => return Err(self.is_not("a list")),
        };
        let place = self.place.clone();
        Ok(items.iter().enumerate().map(move |(index, value)| Self::new(place.item(index), value)))
    }

    /// The entries of an object whose values are all text.
    pub(super) fn text_entries(&self) -> Result<Vec<(&'a str, &'a str)>, Problem> {
        let entry = |(key, value): (&'a String, &'a Value)| {
            let text = Self::new(self.place.key(key), value).text()?;
            Ok((key.as_str(), text.unwrap_or_default()))
        };
        match self.value {
            Value::Null => Ok(Vec::new()),
            Value::Object(entries) => entries.iter().map(entry).collect(),
            _ => Err(self.is_not("an object")),
        }
    }

    /// `None` if it is absent or empty.
    pub(super) fn text(&self) -> Result<Option<&'a str>, Problem> {
        match self.value {
            Value::Null => Ok(None),
            Value::String(text) => Ok(Some(text.as_str()).filter(|text| !text.is_empty())),
            _ => Err(self.is_not("text in quotes")),
        }
    }

    pub(super) fn required_text(&self) -> Result<&'a str, Problem> {
        self.text()?.ok_or_else(|| self.place.problem("is missing"))
    }

    fn is_not(&self, expected: &str) -> Problem {
        let found = match self.value {
            Value::Null => "null",
            Value::Bool(_) => "a boolean",
            Value::Number(_) => "a number",
            Value::String(_) => "text",
            Value::Array(_) => "a list",
            Value::Object(_) => "an object",
        };
        (self.place).problem(format_args!("must be {expected}, not {found}"))
    }
}
