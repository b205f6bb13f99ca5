//! A document in any serde format, before its meaning is read.
//!
//! Derived readers stop at the first fault, and `serde_json::Value` hides a repeated field.

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::field;
use crate::common::quoted::Quoted;

/// Rules nest seven deep. Formats have limits of their own, but not all of them.
const MAX_DEPTH: usize = 64;

#[derive(Debug)]
pub(super) enum Value {
    Null,
    Bool(bool),
    Number(f64),
    Text(String),
    List(Vec<Value>),
    Object(Vec<(String, Value)>),
}

/// What a message says it found.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Bool(value) => write!(f, "{value}"),
            Self::Number(value) => write!(f, "{value}"),
            Self::Text(text) => Quoted(text).fmt(f),
            Self::List(_) => f.write_str("a list"),
            Self::Object(_) => f.write_str("an object"),
        }
    }
}

/// Reads a [`Value`].
#[derive(Clone, Copy)]
pub(super) struct ValueSeed {
    depth: usize,
    allowed: AllowedFields,
}

/// Refuses a field while the format still stands at it, and so can name its line.
#[derive(Clone, Copy)]
struct AllowedFields(Option<&'static [&'static str]>);

impl ValueSeed {
    pub(super) const ANY: Self = Self { depth: 0, allowed: AllowedFields(None) };
    pub(super) const STRICT_RULES: Self =
        Self { depth: 0, allowed: AllowedFields(Some(&field::OF_RULES)) };

    fn deeper<E: de::Error>(self) -> Result<Self, E> {
        if self.depth == MAX_DEPTH {
            return Err(E::custom(format_args!("nested more than {MAX_DEPTH} levels deep")));
        }
        Ok(Self { depth: self.depth + 1, ..self })
    }
}

impl<'de> DeserializeSeed<'de> for ValueSeed {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for ValueSeed {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object, a list, a string, a number, a boolean or null")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(Value::Bool(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(Value::Number(value as f64))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(Value::Number(value as f64))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(Value::Number(value))
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(Value::Text(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        let seed = self.deeper()?;
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(seed)? {
            items.push(item);
        }
        Ok(Value::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Value, A::Error> {
        let seed = self.deeper()?;
        let mut fields = Vec::new();
        while let Some(name) = object.next_key_seed(self.allowed)? {
            let allowed = AllowedFields(self.allowed.0.and_then(|_| field::within(&name)));
            fields.push((name, object.next_value_seed(Self { allowed, ..seed })?));
        }
        Ok(Value::Object(fields))
    }
}

impl<'de> DeserializeSeed<'de> for AllowedFields {
    type Value = String;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<String, D::Error> {
        let written: String = de::Deserialize::deserialize(deserializer)?;
        match self.0 {
            Some(names) if !names.iter().any(|name| field::spells(&written, name)) => {
                Err(de::Error::unknown_field(&written.escape_debug().to_string(), names))
            }
            _ => Ok(written),
        }
    }
}
