//! The documents that rules come in.

use serde::de::{self, DeserializeSeed};
use serde::{Deserialize, Deserializer};

use super::error::Path;
use super::reader::Reader;
use super::value::{Value, ValueSeed};
use super::{Rules, RulesError, field};

/// A file that holds rules: a request body, `{"simpleRules": …}`, or a StackRox access scope,
/// `{"name": …, "rules": …}`.
///
/// Read it from JSON, YAML or any other self-describing serde format. That fails only if the text
/// is malformed; faults in the rules come from [`into_rules`](Self::into_rules).
///
/// ```
/// use lanebus::scope::RulesDocument;
///
/// let text = r#"{"name": "live", "rules": {"includedClusters": ["fjord"], "colour": 1}}"#;
/// let document: RulesDocument = serde_json::from_str(text)?;
/// assert_eq!(document.unknown_fields(), ["rules.colour"]);
/// let rules = document.into_rules()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct RulesDocument {
    rules: Result<Rules, RulesError>,
    unknown_fields: Vec<String>,
}

impl RulesDocument {
    /// The fields that were ignored, by their paths from the top of the document, such as
    /// `simpleRules.includedClusterz`. Each may be a misspelling, and deserves a warning.
    pub fn unknown_fields(&self) -> &[String] {
        &self.unknown_fields
    }

    /// The rules, or every fault in them.
    pub fn into_rules(self) -> Result<Rules, RulesError> {
        self.rules
    }

    /// Reads the rules from the first of the `fields` of `document`.
    fn read<const N: usize>(document: &Value, fields: [&str; N]) -> Self {
        let mut reader = Reader::default();
        let path = Path::Root.field(fields[0]);
        let held = reader.fields(document, Path::Root, fields).map(|values| values[0]);
        if let Some(Value::Null) = held {
            reader.faults.add(path, "is required, and holds the rules");
        }
        let nothing = Value::Object(Vec::new());
        let held = held.filter(|value| !matches!(value, Value::Null));
        let mut unknown_fields = std::mem::take(&mut reader.unknown_fields);
        let rules = reader.rules(held.unwrap_or(&nothing), path);
        // A field that belongs in the rules may stand beside them, or the reverse.
        unknown_fields.extend(reader.unknown_fields.iter().map(|inner| format!("{path}.{inner}")));
        Self { rules, unknown_fields }
    }
}

impl<'de> Deserialize<'de> for RulesDocument {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let document = ValueSeed::ANY.deserialize(deserializer)?;
        let has = |name| match &document {
            Value::Object(fields) => fields.iter().any(|(written, _)| field::spells(written, name)),
            _ => false,
        };
        Ok(if has(field::RULES) && !has(field::SIMPLE_RULES) {
            Self::read(&document, field::OF_ACCESS_SCOPE)
        } else {
            Self::read(&document, [field::SIMPLE_RULES])
        })
    }
}

impl Rules {
    /// Reads a request body, `{"simpleRules": …}`, just as the HTTP endpoint does: unknown fields
    /// are ignored, and so is a byte-order mark.
    pub fn from_request_json(body: impl AsRef<[u8]>) -> Result<Self, RulesError> {
        let document = parse_json(body.as_ref())?;
        RulesDocument::read(&document, [field::SIMPLE_RULES]).into_rules()
    }
}

fn parse_json(bytes: &[u8]) -> Result<Value, RulesError> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    match bytes.trim_ascii() {
        [] => Err(RulesError::unreadable(r#"the body is empty, not {"simpleRules": …}"#)),
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..] => {
            Err(RulesError::unreadable("the body is UTF-16 or UTF-32, and JSON must be UTF-8"))
        }
        _ => {
            let mut json = serde_json::Deserializer::from_slice(bytes);
            let document = ValueSeed::ANY.deserialize(&mut json);
            document
                .and_then(|document| json.end().map(|()| document))
                .map_err(|error| RulesError::unreadable(format_args!("bad JSON: {error}")))
        }
    }
}

/// Reads the rules alone, as in a configuration file, where an unknown field is an error: a
/// misspelling would change who has access.
impl<'de> Deserialize<'de> for Rules {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let rules = ValueSeed::STRICT_RULES.deserialize(deserializer)?;
        Reader::default().rules(&rules, Path::Root).map_err(de::Error::custom)
    }
}
