//! What the readers give.

use serde_json::Value;

use super::place::Place;

/// One JSON value or YAML document: an object or a list.
pub(crate) struct Document {
    pub(crate) place: Place,
    pub(crate) value: Value,
}
