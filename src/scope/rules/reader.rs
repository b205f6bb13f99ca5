//! Reads rules as proto3 JSON has them, and goes on after a fault to find the rest.

use smol_str::SmolStr;

use super::error::{Faults, Path};
use super::lists::{Lists, NamespaceRule};
use super::selector::{Operator, Requirement};
use super::value::Value;
use super::{Rules, RulesError, Selector, field, syntax};

/// Its methods give `None` for a value that they have reported.
#[derive(Default)]
pub(super) struct Reader {
    pub(super) faults: Faults,
    pub(super) unknown_fields: Vec<String>,
}

impl Reader {
    /// The rules in `value`, unless they or anything read before had a fault.
    pub(super) fn rules(&mut self, value: &Value, path: Path<'_>) -> Result<Rules, RulesError> {
        let lists = self.lists(value, path);
        std::mem::take(&mut self.faults).into_result()?;
        Ok(Rules::from_checked(lists.unwrap_or_default()))
    }

    /// The values of the fields `names`. An absent one is null, which proto3 reads as its default.
    pub(super) fn fields<'v, const N: usize>(
        &mut self,
        value: &'v Value,
        path: Path<'_>,
        names: [&str; N],
    ) -> Option<[&'v Value; N]> {
        let Value::Object(fields) = value else {
            return self.expected("an object", value, path);
        };
        let mut found = [None; N];
        for (written, value) in fields {
            match names.iter().position(|name| field::spells(written, name)) {
                Some(at) if found[at].is_some() => {
                    self.faults.add(path.field(names[at]), "is given twice");
                }
                Some(at) => found[at] = Some(value),
                None => self.unknown_fields.push(path.field(written).to_string()),
            }
        }
        Some(found.map(|value| value.unwrap_or(&Value::Null)))
    }

    /// `path` is where `value` is; paths within the rules start afresh, whatever holds them.
    fn lists(&mut self, value: &Value, path: Path<'_>) -> Option<Lists> {
        if !matches!(value, Value::Object(_)) {
            return self.expected("an object", value, path);
        }
        let [names, ids, namespaces, cluster_selectors, namespace_selectors] =
            self.fields(value, Path::Root, field::OF_RULES)?;
        let at = |name| Path::Root.field(name);
        Some(Lists {
            cluster_names: self.list(names, at(field::CLUSTER_NAMES), Self::text),
            cluster_ids: self.list(ids, at(field::CLUSTER_IDS), Self::text),
            namespaces: self.list(namespaces, at(field::NAMESPACES), Self::namespace_rule),
            cluster_selectors: self.list(
                cluster_selectors,
                at(field::CLUSTER_SELECTORS),
                Self::selector,
            ),
            namespace_selectors: self.list(
                namespace_selectors,
                at(field::NAMESPACE_SELECTORS),
                Self::selector,
            ),
        })
    }

    fn namespace_rule(&mut self, value: &Value, path: Path<'_>) -> Option<NamespaceRule> {
        let [id, cluster, namespace] = self.fields(value, path, field::OF_NAMESPACE_RULE)?;
        let id = self.text_field(id, path.field(field::CLUSTER_ID));
        let cluster = self.text_field(cluster, path.field(field::CLUSTER_NAME));
        let namespace = self.text_field(namespace, path.field(field::NAMESPACE_NAME));
        let texts = [&id, &cluster, &namespace];
        NamespaceRule::check(texts.map(|text| text.as_deref() == Some("")), path, &mut self.faults);
        Some(NamespaceRule { cluster_id: id?, cluster_name: cluster?, namespace_name: namespace? })
    }

    fn selector(&mut self, value: &Value, path: Path<'_>) -> Option<Selector> {
        let [list] = self.fields(value, path, field::OF_SELECTOR)?;
        let requirements = self.list(list, path.field(field::REQUIREMENTS), Self::requirement);
        Some(Selector { requirements })
    }

    fn requirement(&mut self, value: &Value, path: Path<'_>) -> Option<Requirement> {
        let [key, op, list] = self.fields(value, path, field::OF_REQUIREMENT)?;
        let key = self.text_field(key, path.field(field::KEY));
        if let Some(key) = &key {
            syntax::check_key(key, path.field(field::KEY), &mut self.faults);
        }
        let op = self.operator(op, path.field(field::OP));
        let path = path.field(field::VALUES);
        let values = self.list(list, path, Self::label_value);
        let count = match list {
            Value::Null => 0,
            Value::List(items) => items.len(),
            _ => return None,
        };
        op?.check_value_count(count, path, &mut self.faults);
        Some(Requirement { key: key?, op: op?, values })
    }

    fn operator(&mut self, value: &Value, path: Path<'_>) -> Option<Operator> {
        let found = Operator::ALL.into_iter().find(|&op| match value {
            Value::Text(name) => name == op.name(),
            Value::Number(number) => *number == f64::from(op as u8),
            _ => false,
        });
        match (found, value) {
            (Some(op), _) => Some(op),
            (None, Value::Null) => {
                self.faults.add(path, "one of IN, NOT_IN, EXISTS and NOT_EXISTS is required");
                None
            }
            (None, _) => self.expected("IN, NOT_IN, EXISTS or NOT_EXISTS", value, path),
        }
    }

    fn label_value(&mut self, value: &Value, path: Path<'_>) -> Option<SmolStr> {
        let text = self.text(value, path)?;
        syntax::check_value(&text, path, &mut self.faults);
        Some(text)
    }

    fn list<T>(
        &mut self,
        value: &Value,
        path: Path<'_>,
        read: fn(&mut Self, &Value, Path<'_>) -> Option<T>,
    ) -> Vec<T> {
        match value {
            Value::Null => Vec::new(),
            Value::List(items) => {
                let items = items.iter().enumerate();
                items.filter_map(|(index, item)| read(self, item, path.item(index))).collect()
            }
            _ => self.expected("a list", value, path).unwrap_or_default(),
        }
    }

    /// A field may be null; an item of a list may not.
    fn text_field(&mut self, value: &Value, path: Path<'_>) -> Option<SmolStr> {
        match value {
            Value::Null => Some(SmolStr::default()),
            _ => self.text(value, path),
        }
    }

    fn text(&mut self, value: &Value, path: Path<'_>) -> Option<SmolStr> {
        match value {
            Value::Text(text) => Some(text.into()),
            Value::Bool(_) | Value::Number(_) => self.expected("a string in quotes", value, path),
            _ => self.expected("a string", value, path),
        }
    }

    fn expected<T>(&mut self, wanted: &str, found: &Value, path: Path<'_>) -> Option<T> {
        self.faults.add(path, format_args!("expected {wanted}, found {found}"));
        None
    }
}
