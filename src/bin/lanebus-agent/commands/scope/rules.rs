//! Reads `--rules`.

use std::path::Path;

use lanebus::scope::{Rules, RulesDocument};
use serde::Deserialize;
use serde_json::Value;

use crate::input::{self, Document, Place, Problem};
use crate::output;

pub(super) fn read(path: &Path) -> Result<Rules, Problem> {
    let mut sets = Vec::new();
    for document in input::open(path)? {
        let Document { place, value } = document?;
        let (list, items) = match (&value, &value["items"]) {
            (Value::Array(items), _) => (place, items),
            (_, Value::Array(items)) => (place.field("items"), items),
            _ => {
                sets.push((place, value));
                continue;
            }
        };
        let items = items.iter().cloned().enumerate();
        sets.extend(items.map(|(index, item)| (list.item(index), item)));
    }
    let (place, value) = match &sets[..] {
        [only] => only,
        [] => return Err(Place::file(path).problem("holds no rules")),
        // Joining them would give more access than any one of them does.
        [_, (second, _), ..] => {
            return Err(second.problem("is a second set of rules; give one at a time"));
        }
    };
    let document = RulesDocument::deserialize(value).map_err(|error| place.problem(error))?;
    for field in document.unknown_fields() {
        output::warn(place.problem(format_args!("the unknown field `{field}` is ignored")));
    }
    document.into_rules().map_err(|error| place.problem(error))
}
