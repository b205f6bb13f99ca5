//! Walking an old and a new sorted sequence side by side.

use std::cmp::Ordering;
use std::iter;
use std::sync::Arc;

use crate::scope::inventory::{Branch, Page};

/// Pairs the items that `order` finds equal. Any other item comes alone, on its own side.
pub(super) fn pair_up<A, B>(
    old: impl IntoIterator<Item = A>,
    new: impl IntoIterator<Item = B>,
    order: impl Fn(&A, &B) -> Ordering,
) -> impl Iterator<Item = (Option<A>, Option<B>)> {
    let (mut old, mut new) = (old.into_iter().peekable(), new.into_iter().peekable());
    iter::from_fn(move || {
        let next = match (old.peek(), new.peek()) {
            (None, None) => return None,
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (Some(old), Some(new)) => order(old, new),
        };
        Some((old.next_if(|_| next.is_le()), new.next_if(|_| next.is_ge())))
    })
}

/// By ID, without reading a branch that both sides share.
pub(super) fn branch_order(old: &Arc<Branch>, new: &Arc<Branch>) -> Ordering {
    if Arc::ptr_eq(old, new) { Ordering::Equal } else { old.id.cmp(&new.id) }
}

/// By first ID, without reading a page that both sides share.
pub(super) fn page_order(old: &Arc<Page>, new: &Arc<Page>) -> Ordering {
    if Arc::ptr_eq(old, new) { Ordering::Equal } else { old.first_id().cmp(new.first_id()) }
}
