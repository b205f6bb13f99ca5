//! What a keeper has been told, and what it last made of it. It knows nothing of the bus.

use std::collections::BTreeMap;
use std::mem;
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use crate::scope::{Inventory, InventoryEvent, Rules, Scopes};

/// Each lock is held for one event or a few reference counts, and never for a recomputation.
pub(super) struct KeeperState {
    inputs: Mutex<Inputs>,
    /// Open while the source is being polled. Locked before `inputs`.
    journal: Mutex<Weak<Events>>,
    outcome: RwLock<Outcome>,
}

type Events = Mutex<Vec<InventoryEvent>>;

#[derive(Clone)]
struct Inputs {
    /// Goes up with each change.
    version: u64,
    rules: Arc<BTreeMap<String, Rules>>,
    inventory: Inventory,
    trust: Trust,
}

/// How far the inventory is known to be complete.
#[derive(Clone, Copy)]
enum Trust {
    /// There is no source, so the events are all there is to know.
    Always,
    /// It was when the source last listed it.
    AsOf(Instant),
    /// The source, started at this time, has yet to answer.
    NotSince(Instant),
}

/// The result of a recomputation.
#[derive(Clone)]
pub(super) struct Outcome {
    pub(super) scopes: Scopes,
    pub(super) inventory: Option<Inventory>,
    pub(super) as_of: Instant,
}

/// The events that arrive while the source is polled, which its answer may be too old to show.
pub(super) struct Journal {
    events: Arc<Events>,
    opened: Instant,
}

impl KeeperState {
    pub(super) fn new(
        rules: BTreeMap<String, Rules>,
        inventory: Option<Inventory>,
        has_source: bool,
    ) -> Self {
        let now = Instant::now();
        let trust = match (has_source, &inventory) {
            (false, _) => Trust::Always,
            (true, Some(_)) => Trust::AsOf(now),
            (true, None) => Trust::NotSince(now),
        };
        let (rules, inventory) = (Arc::new(rules), inventory.unwrap_or_default());
        let inputs = Inputs { version: 1, rules, inventory, trust };
        let outcome = inputs.outcome(Scopes::default(), now);
        Self {
            inputs: Mutex::new(inputs),
            journal: Mutex::default(),
            outcome: RwLock::new(outcome),
        }
    }

    pub(super) fn version(&self) -> u64 {
        self.inputs.lock().version
    }

    pub(super) fn outcome(&self) -> Outcome {
        self.outcome.read().clone()
    }

    /// Brings the outcome up to the present inputs, and gives their version. It may take long, and
    /// only one call may run at a time.
    pub(super) fn recompute(&self) -> u64 {
        let (now, inputs) = (Instant::now(), self.inputs.lock().clone());
        // Outlives the write below, so that nothing large is freed under the lock.
        let earlier = self.outcome();
        let scopes = earlier.scopes.recompute(&inputs.rules, &inputs.inventory);
        *self.outcome.write() = inputs.outcome(scopes, now);
        inputs.version
    }

    /// `None` removes the scope.
    pub(super) fn set_rules(&self, name: &str, rules: Option<Rules>) {
        let mut inputs = self.inputs.lock();
        let all = Arc::make_mut(&mut inputs.rules);
        match rules {
            Some(rules) => all.insert(name.to_owned(), rules),
            None => all.remove(name),
        };
        inputs.version += 1;
    }

    /// The inventory as the events so far leave it, recomputed or not.
    pub(super) fn latest_inventory(&self) -> Inventory {
        self.inputs.lock().inventory.clone()
    }

    /// False if it changed nothing.
    pub(super) fn apply(&self, event: InventoryEvent) -> bool {
        let journal = self.journal.lock();
        if let Some(events) = journal.upgrade() {
            events.lock().push(event.clone());
        }
        let mut inputs = self.inputs.lock();
        if matches!(event, InventoryEvent::Resync(_)) {
            inputs.confirm(Instant::now());
        }
        let changed = inputs.inventory.apply(event);
        inputs.version += u64::from(changed);
        changed
    }

    /// Records events until the journal is dropped.
    pub(super) fn open_journal(&self) -> Journal {
        let events = Arc::default();
        *self.journal.lock() = Arc::downgrade(&events);
        Journal { events, opened: Instant::now() }
    }

    /// Takes the source's answer, with the journal's events on top. It may take long.
    pub(super) fn accept_listing(&self, mut listing: Inventory, journal: Journal) {
        let _replaced = loop {
            let no_more_events = self.journal.lock();
            let events = mem::take(&mut *journal.events.lock());
            if events.is_empty() {
                let mut inputs = self.inputs.lock();
                inputs.confirm(journal.opened);
                inputs.version += 1;
                break mem::replace(&mut inputs.inventory, listing);
            }
            drop(no_more_events);
            for event in events {
                listing.apply(event);
            }
        };
    }
}

impl Inputs {
    /// The inventory was complete at `time`.
    fn confirm(&mut self, time: Instant) {
        self.trust = match self.trust {
            Trust::Always => Trust::Always,
            Trust::AsOf(known) | Trust::NotSince(known) => Trust::AsOf(known.max(time)),
        };
    }

    fn outcome(&self, scopes: Scopes, now: Instant) -> Outcome {
        let (as_of, is_loaded) = match self.trust {
            Trust::Always => (now, true),
            Trust::AsOf(time) => (time, true),
            Trust::NotSince(time) => (time, false),
        };
        let inventory = is_loaded.then(|| self.inventory.clone());
        Outcome { scopes, inventory, as_of }
    }
}
