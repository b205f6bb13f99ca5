//! Which namespaces of a page carry which label.
//!
//! At scale the time goes on waiting for memory. So a page's labels are packed into two buffers,
//! each distinct one once, and one pass over them answers every requirement for the whole page.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::Labels;

/// A set of a page's namespaces: bit `n` stands for the one in slot `n`.
pub(crate) type Slots = u64;

/// Parts a key from its value. No UTF-8 text has this byte.
const SEPARATOR: u8 = 0xff;

/// What namespaces are looked up by: a label's key alone, or with its value.
pub(crate) struct Term {
    /// It only narrows a search; the text decides.
    hash: u64,
    text: Vec<u8>,
}

impl Term {
    pub(crate) fn key(key: &str) -> Self {
        Self::new(key.into())
    }

    pub(crate) fn label(key: &str, value: &str) -> Self {
        Self::new([key.as_bytes(), &[SEPARATOR], value.as_bytes()].concat())
    }

    fn is(&self, entry: &Entry, text: &[u8]) -> bool {
        self.hash == entry.hash && self.text == text
    }

    fn new(text: Vec<u8>) -> Self {
        Self { hash: BuildHasherDefault::<DefaultHasher>::new().hash_one(&text), text }
    }
}

/// Questions to put to a page, each of the form "who has any of these terms?"
#[derive(Default)]
pub(crate) struct Query {
    /// A hash table of the terms, each with the number of its question. Pages have their terms'
    /// hashes at hand, which a `HashMap` could not use. The length is a power of two, or 0.
    buckets: Vec<Vec<(Term, usize)>>,
    questions: usize,
}

impl Query {
    pub(crate) fn new(questions: Vec<Vec<Term>>) -> Self {
        let terms: usize = questions.iter().map(Vec::len).sum();
        let mut query = Self { buckets: Vec::new(), questions: questions.len() };
        if terms > 0 {
            query.buckets.resize_with((4 * terms).next_power_of_two(), Vec::new);
        }
        for (question, terms) in questions.into_iter().enumerate() {
            for term in terms {
                let at = query.bucket_of(term.hash);
                query.buckets[at].push((term, question));
            }
        }
        query
    }

    fn bucket_of(&self, hash: u64) -> usize {
        hash as usize & (self.buckets.len() - 1)
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct LabelIndex {
    entries: Vec<Entry>,
    /// The terms of the entries, end to end.
    text: Vec<u8>,
}

#[derive(Debug, Clone, Copy)]
struct Entry {
    hash: u64,
    text_len: usize,
    holders: Slots,
}

impl LabelIndex {
    /// The answer to each question, in their order.
    pub(crate) fn answer(&self, query: &Query) -> Vec<Slots> {
        let mut answers = vec![0; query.questions];
        if query.buckets.is_empty() {
            return answers;
        }
        for (entry, text) in self.iter() {
            for (term, question) in &query.buckets[query.bucket_of(entry.hash)] {
                if term.is(entry, text) {
                    answers[*question] |= entry.holders;
                }
            }
        }
        answers
    }

    /// Records a namespace put in at `slot`, which moves the later ones up.
    pub(super) fn insert(&mut self, slot: usize, labels: &Labels) {
        let earlier = below(slot);
        for Entry { holders, .. } in &mut self.entries {
            *holders = (*holders & earlier) | ((*holders & !earlier) << 1);
        }
        let terms =
            labels.iter().flat_map(|(key, value)| [Term::key(key), Term::label(key, value)]);
        self.add(terms.collect(), 1 << slot);
    }

    /// Forgets the namespace at `slot`, which moves the later ones down.
    pub(super) fn remove(&mut self, slot: usize) {
        let earlier = below(slot);
        let mut rest = Self::default();
        rest.entries.reserve(self.entries.len());
        rest.text.reserve(self.text.len());
        for (entry, text) in self.iter() {
            let holders = (entry.holders & earlier) | ((entry.holders >> 1) & !earlier);
            if holders != 0 {
                rest.push(entry.hash, text, holders);
            }
        }
        *self = rest;
    }

    /// Takes distinct terms, all in one pass: nothing limits how many labels a namespace has.
    fn add(&mut self, mut terms: Vec<Term>, holder: Slots) {
        terms.sort_unstable_by_key(|term| term.hash);
        let mut is_new = vec![true; terms.len()];
        let mut rest = self.text.as_slice();
        for entry in &mut self.entries {
            let text;
            (text, rest) = rest.split_at(entry.text_len);
            let first = terms.partition_point(|term| term.hash < entry.hash);
            let found = (first..terms.len())
                .take_while(|&at| terms[at].hash == entry.hash)
                .find(|&at| terms[at].text == text);
            if let Some(at) = found {
                entry.holders |= holder;
                is_new[at] = false;
            }
        }
        for (term, _) in terms.iter().zip(is_new).filter(|(_, is_new)| *is_new) {
            self.push(term.hash, &term.text, holder);
        }
    }

    fn push(&mut self, hash: u64, text: &[u8], holders: Slots) {
        self.entries.push(Entry { hash, text_len: text.len(), holders });
        self.text.extend_from_slice(text);
    }

    fn iter(&self) -> impl Iterator<Item = (&Entry, &[u8])> {
        let mut rest = self.text.as_slice();
        self.entries.iter().map(move |entry| {
            let text;
            (text, rest) = rest.split_at(entry.text_len);
            (entry, text)
        })
    }
}

/// The slots before `slot`, which may be one past the last.
pub(super) fn below(slot: usize) -> Slots {
    !Slots::MAX.unbounded_shl(slot as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_with_one_hash_stay_apart() {
        let term = |text: &str| Term { hash: 7, text: text.into() };
        let mut index = LabelIndex::default();
        index.add(vec![term("live")], 0b001);
        index.add(vec![term("dev")], 0b010);
        index.add(vec![term("dev"), term("live")], 0b100);
        let query = Query::new(["live", "dev", "absent"].map(|text| vec![term(text)]).into());
        assert_eq!(index.answer(&query), [0b101, 0b110, 0]);
        assert_eq!(index.entries.len(), 2);
    }
}
