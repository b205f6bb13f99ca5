//! A cluster's namespaces, in small sorted pages that copies of an inventory share.
//!
//! A change copies one page. Every other page keeps its address, which is how a scope tells what
//! it need not look at again.

use std::sync::Arc;

use super::Namespace;
use super::index::{LabelIndex, Slots, below};

const PAGE_SIZE: usize = Slots::BITS as usize;

/// Up to [`PAGE_SIZE`] namespaces, sorted by ID.
#[derive(Debug, Clone, Default)]
pub(crate) struct Page {
    namespaces: Vec<Namespace>,
    labels: LabelIndex,
}

impl Page {
    pub(crate) fn namespaces(&self) -> &[Namespace] {
        &self.namespaces
    }

    pub(crate) fn labels(&self) -> &LabelIndex {
        &self.labels
    }

    pub(crate) fn occupied(&self) -> Slots {
        below(self.len())
    }

    pub(crate) fn first_id(&self) -> &str {
        self.namespaces[0].id()
    }

    fn of<'a>(sorted: impl IntoIterator<Item = &'a Namespace>) -> Arc<Self> {
        let mut page = Self::default();
        for namespace in sorted {
            page.insert(page.len(), namespace.clone());
        }
        Arc::new(page)
    }

    fn len(&self) -> usize {
        self.namespaces.len()
    }

    fn insert(&mut self, slot: usize, namespace: Namespace) {
        self.labels.insert(slot, namespace.labels());
        self.namespaces.insert(slot, namespace);
    }

    fn remove(&mut self, slot: usize) {
        self.labels.remove(slot);
        self.namespaces.remove(slot);
    }
}

/// Where a namespace is, or would go.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Position {
    pub(crate) page: usize,
    pub(crate) slot: usize,
}

/// Pages in order of ID, none of them empty.
#[derive(Debug, Clone, Default)]
pub(crate) struct Pages(Vec<Arc<Page>>);

impl Pages {
    pub(crate) fn as_slice(&self) -> &[Arc<Page>] {
        &self.0
    }

    pub(crate) fn namespaces(&self) -> impl Iterator<Item = &Namespace> {
        self.0.iter().flat_map(|page| page.namespaces())
    }

    pub(crate) fn namespace_count(&self) -> usize {
        self.0.iter().map(|page| page.len()).sum()
    }

    pub(crate) fn at(&self, position: Position) -> &Namespace {
        &self.0[position.page].namespaces[position.slot]
    }

    /// Where the namespace is or, as the error, where it would go.
    pub(crate) fn find(&self, id: &str) -> Result<Position, Position> {
        let page = self.0.partition_point(|page| page.first_id() <= id).saturating_sub(1);
        let namespaces = self.0.get(page).map_or(&[][..], |page| page.namespaces());
        namespaces
            .binary_search_by(|namespace| namespace.id().cmp(id))
            .map(|slot| Position { page, slot })
            .map_err(|slot| Position { page, slot })
    }

    pub(super) fn replace(&mut self, position: Position, namespace: Namespace) {
        let page = Arc::make_mut(&mut self.0[position.page]);
        page.remove(position.slot);
        page.insert(position.slot, namespace);
    }

    pub(super) fn insert(&mut self, Position { page, slot }: Position, namespace: Namespace) {
        let is_last = page + 1 == self.0.len();
        // Starting a page at the very end, rather than splitting one, lets sorted input fill them.
        if self.0.is_empty() || (is_last && slot == PAGE_SIZE) {
            self.0.push(Page::of([&namespace]));
        } else if self.0[page].len() < PAGE_SIZE {
            Arc::make_mut(&mut self.0[page]).insert(slot, namespace);
        } else {
            let mut overfull: Vec<_> = self.0[page].namespaces.iter().collect();
            overfull.insert(slot, &namespace);
            let (front, back) = overfull.split_at(PAGE_SIZE / 2);
            let halves = [front, back].map(|half| Page::of(half.iter().copied()));
            self.0.splice(page..=page, halves);
        }
    }

    pub(super) fn remove(&mut self, Position { page, slot }: Position) {
        if self.0[page].len() == 1 {
            self.0.remove(page);
        } else {
            Arc::make_mut(&mut self.0[page]).remove(slot);
        }
        self.join_if_sparse(page);
        self.join_if_sparse(page.saturating_sub(1));
    }

    /// Joins a page with the next, so that churn cannot leave many nearly empty ones.
    fn join_if_sparse(&mut self, page: usize) {
        if let Some([front, back]) = self.0.get(page..=page + 1)
            && front.len() + back.len() <= PAGE_SIZE / 2
        {
            let joined = Page::of(front.namespaces.iter().chain(&back.namespaces));
            self.0.splice(page..=page + 1, [joined]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scope::Cluster;

    fn sorted_pages(count: usize) -> Pages {
        let cluster = Cluster::new("c", "c");
        let mut pages = Pages::default();
        for n in 0..count {
            let namespace = Namespace::new(&cluster, format!("{n:05}"), "web");
            pages.insert(pages.find(namespace.id()).unwrap_err(), namespace);
        }
        pages
    }

    #[test]
    fn sorted_input_fills_its_pages() {
        assert_eq!(sorted_pages(10 * PAGE_SIZE).0.len(), 10);
    }

    #[test]
    fn removals_leave_no_trail_of_sparse_pages() {
        let mut pages = sorted_pages(20 * PAGE_SIZE);
        for n in (0..20 * PAGE_SIZE).filter(|n| n % PAGE_SIZE != 0) {
            pages.remove(pages.find(&format!("{n:05}")).unwrap());
        }
        assert_eq!((pages.namespace_count(), pages.0.len()), (20, 1));
    }

    #[test]
    fn a_change_copies_one_page() {
        let before = sorted_pages(10 * PAGE_SIZE);
        let mut after = before.clone();
        let position = after.find("00100").unwrap();
        after.replace(position, before.at(position).clone().with_labels([("k", "v")]));
        let pairs = before.0.iter().zip(&after.0);
        assert_eq!(pairs.filter(|(a, b)| !Arc::ptr_eq(a, b)).count(), 1);
    }
}
