//! The causes of problems that both formats share.

use super::limits::{MAX_DEPTH, MAX_VALUES};

pub(super) const NOT_UTF8: &str = "is not UTF-8 or UTF-16; save it as UTF-8";
pub(super) const REPEATED_KEY: &str = "this key is given twice";

pub(super) fn too_large(limit: usize) -> String {
    format!("is too large; the limit is {} MiB", limit >> 20)
}

pub(super) fn too_deep() -> String {
    format!("is nested too deeply; the limit is {MAX_DEPTH} levels")
}

pub(super) fn too_many_values() -> String {
    format!("is too large; the limit is {MAX_VALUES} values in a document")
}
