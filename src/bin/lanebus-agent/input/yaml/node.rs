//! Turns YAML's values into JSON's, with each scalar as it was written.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_saphyr::Spanned;

/// A value whose scalars can be looked up in the text.
pub(super) enum Node {
    Null,
    /// What YAML takes for a number or a boolean.
    Unquoted,
    Text(String),
    List(Vec<Spanned<Node>>),
    Object(Vec<(String, Spanned<Node>)>),
}

impl Node {
    /// Every scalar that the agent uses is text, so `1.10`, `007` and `no` stay as `written`.
    /// The exception is a selector's `op`, which may be protobuf's number.
    pub(super) fn into_value(self, document: &str, written: &str) -> Value {
        let convert = |node: Spanned<Self>| {
            let span = node.defined.span();
            let bytes = span.byte_offset().zip(span.byte_len());
            let written =
                bytes.and_then(|(at, len)| document.get(at as usize..(at + len) as usize));
            node.value.into_value(document, written.unwrap_or_default())
        };
        let field = |(key, node): (String, Spanned<Self>)| {
            let is_op = key == "op" && matches!(node.value, Self::Unquoted);
            let value = convert(node);
            let number = value.as_str().filter(|_| is_op).map(str::parse::<i64>);
            (key, number.and_then(Result::ok).map_or(value, Value::from))
        };
        match self {
            Self::Null => Value::Null,
            Self::Unquoted => written.into(),
            Self::Text(text) => text.into(),
            Self::List(items) => items.into_iter().map(convert).collect(),
            Self::Object(fields) => fields.into_iter().map(field).collect(),
        }
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NodeVisitor)
    }
}

struct NodeVisitor;

impl<'de> Visitor<'de> for NodeVisitor {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a YAML value")
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Node, E> {
        Ok(Node::Unquoted)
    }

    fn visit_i64<E>(self, _: i64) -> Result<Node, E> {
        Ok(Node::Unquoted)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Node, E> {
        Ok(Node::Unquoted)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Node, E> {
        Ok(Node::Unquoted)
    }

    fn visit_str<E>(self, text: &str) -> Result<Node, E> {
        Ok(Node::Text(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let items = std::iter::from_fn(|| list.next_element().transpose());
        items.collect::<Result<_, _>>().map(Node::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Node, A::Error> {
        let fields = std::iter::from_fn(|| object.next_entry().transpose());
        fields.collect::<Result<_, _>>().map(Node::Object)
    }
}
