//! What a waiter can be trusted to do when its turn comes.

use std::thread::{self, ThreadId};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task;

use super::park::is_blocking;
use super::timer::ExecMode;
use super::weight::TotalWeight;
use crate::sync;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WaiterKind {
    /// A thread or a worker, which does nothing but wait. Its permit lasts until it leaves.
    Dedicated,
    /// A user's future, which may never be polled again and yet not be dropped.
    Future,
    /// The poller of a `Stream`, which cannot say that it has lost interest. Nothing is kept for it.
    Stream,
}

impl From<ExecMode> for WaiterKind {
    /// For a user's call.
    fn from(mode: ExecMode) -> Self {
        match mode {
            ExecMode::Thread => Self::Dedicated,
            ExecMode::Task => Self::Future,
        }
    }
}

/// Whoever polls a future.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner {
    Task(task::Id),
    Thread(ThreadId),
}

/// The terms on which a waiter gets its permit.
#[derive(Clone)]
pub(crate) struct Terms {
    kind: WaiterKind,
    /// How long the permit lasts, if not for good.
    lease: Option<Duration>,
    /// Where it can keep time for other waiters' leases. Without one, that takes a thread.
    runtime: Option<Handle>,
    owner: Option<Owner>,
    /// That of a sender's item, and of any waiting one that it would replace.
    weight: usize,
    replaced_weight: TotalWeight,
}

impl Terms {
    /// For the waiter that is being polled.
    pub(crate) fn of(kind: impl Into<WaiterKind>) -> Self {
        let kind = kind.into();
        if kind == WaiterKind::Dedicated {
            return Self {
                kind,
                lease: None,
                runtime: None,
                owner: None,
                weight: 0,
                replaced_weight: 0,
            };
        }
        // A lane's thread enters a runtime that nobody need be driving.
        let runtime = if is_blocking() { None } else { sync::current_runtime() };
        let owner =
            task::try_id().map_or_else(|| Owner::Thread(thread::current().id()), Owner::Task);
        Self {
            kind,
            lease: sync::lease(),
            runtime,
            owner: Some(owner),
            weight: 0,
            replaced_weight: 0,
        }
    }

    pub(crate) fn weighing(self, weight: usize, replaced_weight: TotalWeight) -> Self {
        Self { weight, replaced_weight, ..self }
    }

    pub(super) fn replaced_weight(&self) -> TotalWeight {
        self.replaced_weight
    }

    pub(super) fn weight(&self) -> usize {
        self.weight
    }

    pub(super) fn has_owner_of(&self, other: &Self) -> bool {
        self.owner == other.owner
    }

    pub(super) fn is_dedicated(&self) -> bool {
        self.kind == WaiterKind::Dedicated
    }

    /// Whether newcomers must leave its permit's unit alone.
    pub(super) fn keeps_unit(&self) -> bool {
        self.kind != WaiterKind::Stream
    }

    pub(super) fn lease(&self) -> Option<Duration> {
        self.lease
    }

    pub(super) fn runtime(&self) -> Option<&Handle> {
        self.runtime.as_ref()
    }

    /// Lengthens its lease to `longer`, if that is given.
    pub(super) fn extended_to(self, longer: Option<Duration>) -> Self {
        Self { lease: self.lease.map(|lease| lease.max(longer.unwrap_or_default())), ..self }
    }
}
