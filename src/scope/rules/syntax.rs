//! Kubernetes label syntax.

use super::error::{Faults, Path};
use crate::common::quoted::Quoted;

const MAX_NAME_LEN: usize = 63;
const MAX_PREFIX_LEN: usize = 253;

pub(super) fn check_key(key: &str, path: Path<'_>, faults: &mut Faults) {
    let (prefix, name) = match key.split_once('/') {
        Some((prefix, name)) => (Some(prefix), name),
        None => (None, key),
    };
    let quoted = Quoted(key);
    if key.is_empty() {
        faults.add(path, "a label key is required");
    } else if prefix.is_some_and(|prefix| !is_dns_subdomain(prefix)) {
        faults.add(
            path,
            format_args!(
                "{quoted} is not a label key: the part before '/' must be a lower-case DNS name \
                 of at most {MAX_PREFIX_LEN} characters"
            ),
        );
    } else if let Some(demand) = unmet_demand(name) {
        faults.add(path, format_args!("{quoted} is not a label key: its name must {demand}"));
    }
}

pub(super) fn check_value(value: &str, path: Path<'_>, faults: &mut Faults) {
    if !value.is_empty()
        && let Some(demand) = unmet_demand(value)
    {
        faults.add(path, format_args!("{} is not a label value: it must {demand}", Quoted(value)));
    }
}

/// What keeps `text` from being a label's name or value.
fn unmet_demand(text: &str) -> Option<&'static str> {
    let is_edge = |c: char| c.is_ascii_alphanumeric();
    if !text.chars().all(|c| is_edge(c) || matches!(c, '-' | '_' | '.')) {
        Some("have only ASCII letters, digits, '-', '_' and '.'")
    } else if !text.starts_with(is_edge) || !text.ends_with(is_edge) {
        Some("start and end with a letter or a digit")
    } else if text.len() > MAX_NAME_LEN {
        Some("have at most 63 characters")
    } else {
        None
    }
}

/// Like Kubernetes, this limits the length of the whole and not that of each part.
fn is_dns_subdomain(text: &str) -> bool {
    let is_edge = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    text.len() <= MAX_PREFIX_LEN
        && text.split('.').all(|part| {
            part.starts_with(is_edge)
                && part.ends_with(is_edge)
                && part.chars().all(|c| is_edge(c) || c == '-')
        })
}
