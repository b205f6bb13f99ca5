//! The epoch guards of one buffer's events.

use smallvec::SmallVec;

use crate::bus::epoch::{Epoch, EpochGuard};

/// One guard serves all that a buffer has of an epoch, since publishers and workers would contend for
/// the count of a guard for each event.
#[derive(Default)]
pub(crate) struct Guards(SmallVec<[Shared; 2]>);

/// They are sorted by epoch.
struct Shared {
    epoch: Epoch,
    users: usize,
    guard: Option<EpochGuard>,
}

impl Guards {
    /// `guard` is asked for one only if this is the epoch's first user.
    #[inline]
    pub(crate) fn add_user(
        &mut self,
        epoch: Epoch,
        guard: impl FnOnce(Epoch) -> Option<EpochGuard>,
    ) {
        match find(&self.0, epoch) {
            Ok(at) => self.0[at].users += 1,
            Err(at) => self.0.insert(at, Shared { epoch, users: 1, guard: guard(epoch) }),
        }
    }

    /// Gives the last user the guard itself. It may drop that under a lock only if it has another.
    #[inline(always)]
    pub(crate) fn remove_user(&mut self, epoch: Epoch) -> Option<EpochGuard> {
        let shared = &mut *self.0;
        let at = find(shared, epoch).expect("each user is counted");
        shared[at].users -= 1;
        if shared[at].users > 0 { None } else { self.remove(at) }
    }

    #[cold]
    fn remove(&mut self, at: usize) -> Option<EpochGuard> {
        self.0.remove(at).guard
    }

    #[inline]
    pub(crate) fn share(&self, epoch: Epoch) -> Option<EpochGuard> {
        self.0[find(&self.0, epoch).ok()?].guard.clone()
    }
}

#[inline(always)]
fn find(all: &[Shared], epoch: Epoch) -> Result<usize, usize> {
    match all {
        [only] if only.epoch == epoch => Ok(0),
        all => all.binary_search_by_key(&epoch, |shared| shared.epoch),
    }
}
