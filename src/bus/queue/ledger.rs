//! Counts one queue's unfinished events by epoch, so that it needs one [`Hold`] for each epoch
//! rather than one for each event.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Deferred;
use crate::bus::epoch::{Epoch, Epochs, Hold};

pub(super) struct Ledger {
    /// `None` for a stream, which nobody waits for.
    epochs: Option<Arc<Epochs>>,
    accounts: SmallVec<[Account; 2]>,
    /// An account has reached zero. It can be closed only once the staged events are counted too.
    may_close: bool,
}

struct Account {
    epoch: Epoch,
    unfinished: usize,
    hold: Hold,
}

impl Ledger {
    pub(super) fn new(epochs: Option<Arc<Epochs>>) -> Self {
        Self { epochs, accounts: SmallVec::new(), may_close: false }
    }

    /// An epoch must be open for as long as events of it may be staged.
    pub(super) fn open(&mut self, epoch: Epoch) {
        if self.account(epoch).is_none()
            && let Some(epochs) = &self.epochs
        {
            self.accounts.push(Account { epoch, unfinished: 0, hold: epochs.hold(epoch) });
        }
    }

    pub(super) fn add(&mut self, epoch: Epoch, events: usize) {
        if let Some(account) = self.account(epoch) {
            account.unfinished += events;
        }
    }

    #[inline]
    pub(super) fn finish(&mut self, epoch: Epoch) {
        self.finish_many(epoch, 1);
    }

    #[inline]
    pub(super) fn finish_many(&mut self, epoch: Epoch, events: usize) {
        if let Some(account) = self.account(epoch) {
            account.unfinished -= events;
            self.may_close |= account.unfinished == 0;
        }
    }

    #[inline]
    pub(super) fn may_close(&self) -> bool {
        self.may_close
    }

    /// Closes the epochs but `spared` that have nothing unfinished, and says whether there were
    /// any. Nothing may be staged.
    #[inline]
    pub(super) fn close_finished(
        &mut self,
        spared: Option<Epoch>,
        deferred: &mut Deferred,
    ) -> bool {
        self.may_close = false;
        let is_over = |account: &Account| account.unfinished == 0 && Some(account.epoch) != spared;
        let open = self.accounts.len();
        while let Some(at) = self.accounts.iter().position(is_over) {
            deferred.release(self.accounts.swap_remove(at).hold);
        }
        self.accounts.len() < open
    }

    #[inline]
    fn account(&mut self, epoch: Epoch) -> Option<&mut Account> {
        self.accounts.iter_mut().find(|account| account.epoch == epoch)
    }
}
