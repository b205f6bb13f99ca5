//! One check of one certificate: look at the store, renew if due, say when to look again.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::ca_info::{CaInfo, CaRollover};
use super::certificate::Certificate;
use super::checks;
use super::clock::{Clock, between};
use super::error::{Error, ErrorKind};
use super::identity::Identity;
use super::metrics::Outcome;
use super::order::Order;
use super::renewal::{Renewal, Source};
use super::rollover_notices::RolloverNotices;
use super::state::State;
use super::store::DynStore;

/// Keeps a wall clock that stands just short of a deadline from making the checks spin.
const SHORTEST_WAIT: Duration = Duration::from_millis(100);

/// After this long, the replica that saved a certificate with other names is taken to be gone.
const LONGEST_ROLLOUT: Duration = Duration::from_secs(600);

/// Hands an event on without waiting, or gives it back to be tried again.
pub(super) type Announcer = Box<dyn Fn(Renewal) -> Result<(), Renewal> + Send + Sync>;

pub(super) struct Settings {
    pub(super) store: Box<dyn DynStore>,
    /// `None` for a follower.
    pub(super) order: Option<Arc<Order>>,
    pub(super) clock: Clock,
    pub(super) check_interval: Duration,
    pub(super) timeout: Duration,
}

/// Whatever must outlast a check that is cancelled at an `await` is a field here.
pub(super) struct Keeper {
    settings: Settings,
    state: Arc<State>,
    announcer: Announcer,
    rollover_notices: RolloverNotices,
    /// Issued, but not yet valid or not yet saved. It stands in for the store's contents.
    unsaved: Option<Identity>,
    /// What the store last held that filled the order. It stands in while the store is unavailable.
    last_stored: Option<Identity>,
    /// Whether the store has ever held one that fills the order. Until then this replica is the new one.
    has_filled_store: bool,
    /// What the store last held, whether or not it was fit to use.
    stored: Option<Certificate>,
    /// The issuer's CA, until a certificate has been issued under it. After that another CA's is accepted
    /// from the store, or replicas that have a CA each would take turns to replace it.
    unmet_ca: Option<CaInfo>,
    last_ca: Option<CaInfo>,
    /// Whether the running check has met an error.
    has_failed: bool,
    unannounced: Option<Renewal>,
    last_issued: Option<Received>,
    displaced_by: Option<Received>,
    refreshes_met: u64,
}

/// What is known of the newest good certificate. All are `None` if there is none.
struct Newest {
    certificate: Option<Certificate>,
    due: Option<SystemTime>,
    /// When it can be taken into use, if that is still ahead.
    start: Option<SystemTime>,
}

#[derive(PartialEq)]
enum Saving {
    /// It is saved, is left for the next check, or there was nothing to save.
    Settled,
    /// Another replica's certificate is in the store, and is to be taken up at once.
    Superseded,
}

struct Received {
    digest: [u8; 32],
    at: SystemTime,
}

impl Keeper {
    pub(super) fn new(
        settings: Settings,
        state: Arc<State>,
        announcer: Announcer,
        rollover_notices: RolloverNotices,
    ) -> Self {
        Self {
            settings,
            state,
            announcer,
            unsaved: None,
            last_stored: None,
            has_filled_store: false,
            rollover_notices,
            stored: None,
            unmet_ca: None,
            last_ca: None,
            has_failed: false,
            unannounced: None,
            last_issued: None,
            displaced_by: None,
            refreshes_met: 0,
        }
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Does all of a check but ask the issuer, and says whether that was enough.
    pub(super) async fn manages_without_issuer(&mut self) -> bool {
        // A follower's retries are looks at the store already.
        let Some(order) = self.settings.order.clone() else {
            return false;
        };
        let Ok(newest) = self.take_up_held(&order).await else {
            return false;
        };
        if newest.start.is_none() {
            // The next attempt meets a permanent error again, and stops.
            let _ = self.save_unsaved().await;
        }
        self.announce();
        !self.wants_renewal(&newest)
    }

    /// Returns the time until the next check.
    pub(super) async fn check(&mut self) -> Result<Duration, Error> {
        let (order, limit) = (self.settings.order.clone(), self.settings.timeout);
        self.has_failed = false;
        let attempt = async {
            match &order {
                Some(order) => self.keep_fresh(order).await,
                None => self.follow().await,
            }
        };
        let deadline = tokio::time::timeout(limit, attempt).await.unwrap_or_else(|_| {
            let error = Error::new(
                ErrorKind::TimedOut,
                format!("the issuer or the store took over {limit:?}"),
            );
            Err(self.failed(Outcome::TimedOut, error))
        });
        self.announce();
        if !self.has_failed {
            self.state.set_last_error(None);
        }
        if deadline.as_ref().is_err_and(Error::is_permanent) {
            self.state.set_next_renewal(None);
        }
        // Timers stand still during a suspend, so a far deadline is approached in steps.
        let wait = deadline?.map_or(Duration::MAX, |deadline| between(self.now(), deadline));
        Ok(wait.clamp(SHORTEST_WAIT, self.settings.check_interval))
    }

    /// Returns the next time at which there is something to do, if one is known.
    async fn follow(&mut self) -> Result<Option<SystemTime>, Error> {
        if self.state.is_paused() && self.state.resolver.certificate().is_some() {
            return Ok(None);
        }
        let stored = self.load().await.and_then(|stored| {
            let identity =
                stored.ok_or_else(|| Error::invalid("the store holds no certificate yet"))?;
            checks::dates(identity.certificate(), self.now())?;
            if let Some(in_use) = self.state.resolver.certificate() {
                checks::bundle_not_lost(identity.certificate(), &in_use)?;
            }
            Ok(identity)
        });
        let identity = stored.map_err(|error| self.failed(Outcome::StoreError, error))?;
        Ok(self.use_once_valid(&identity, Source::Store))
    }

    /// Returns the next time at which there is something to do, if one is known.
    async fn keep_fresh(&mut self, order: &Order) -> Result<Option<SystemTime>, Error> {
        let newest = self.take_up_held(order).await?;
        if !self.state.is_paused() {
            self.ask_for_ca(order).await;
        }
        if self.unsaved.is_none() && !self.is_outdated(&newest) {
            // A stored certificate is usable now, however long its renewal takes.
            self.announce();
        }
        let (wanted, Newest { mut due, mut start, .. }) = (self.wants_renewal(&newest), newest);
        if wanted && self.state.is_paused() {
            due = None;
        } else if wanted {
            let refreshes_asked = self.state.refreshes_asked();
            let identity = self.renew(order).await?;
            (self.refreshes_met, self.unmet_ca) = (refreshes_asked, None);
            due = Some(self.due(order, identity.certificate()));
            self.state.set_next_renewal(due);
            start = self.use_once_valid(&identity, Source::Issuer);
        }
        if start.is_none() && self.save_unsaved().await? == Saving::Superseded {
            return Ok(Some(self.now()));
        }
        Ok(start.or(due))
    }

    async fn take_up_held(&mut self, order: &Order) -> Result<Newest, Error> {
        let held = self.held(order).await?;
        let due = held.as_ref().map(|(identity, _)| self.due(order, identity.certificate()));
        self.state.set_next_renewal(due);
        let start =
            held.as_ref().and_then(|(identity, source)| self.use_once_valid(identity, *source));
        Ok(Newest {
            certificate: held.map(|(identity, _)| identity.certificate().clone()),
            due,
            start,
        })
    }

    /// A failure here puts off no renewal, and stops nothing.
    async fn ask_for_ca(&mut self, order: &Order) {
        match order.issuer.ca_info_boxed().await {
            Ok(None) => {}
            Ok(Some(ca)) => {
                self.note_rollover(order, ca.rollover());
                if self.last_ca.as_ref() != Some(&ca) {
                    (self.unmet_ca, self.last_ca) = (Some(ca.clone()), Some(ca));
                }
            }
            Err(error) => {
                let error = self.failed(Outcome::IssuerError, error);
                tracing::warn!(certificate = ?self.state.name, %error, "cannot check the issuer's CA");
            }
        }
    }

    fn note_rollover(&mut self, order: &Order, rollover: Option<&CaRollover>) {
        self.rollover_notices.update(rollover, order.pinned_cas.as_deref(), &self.state);
    }

    fn is_outdated(&self, newest: &Newest) -> bool {
        let both = self.unmet_ca.as_ref().zip(newest.certificate.as_ref());
        both.is_some_and(|(ca, certificate)| !ca.is_reflected_in(certificate))
    }

    fn wants_renewal(&self, newest: &Newest) -> bool {
        self.state.refreshes_asked() > self.refreshes_met
            || newest.due.is_none_or(|due| due <= self.now())
            || self.is_outdated(newest)
    }

    async fn load(&mut self) -> Result<Option<Identity>, Error> {
        let loaded = self.settings.store.load_boxed().await;
        if let Ok(stored) = &loaded {
            self.stored = stored.as_ref().map(|it| it.certificate().clone());
        }
        loaded
    }

    /// The newest identity that fills the order, if there is one.
    async fn held(&mut self, order: &Order) -> Result<Option<(Identity, Source)>, Error> {
        let now = self.now();
        self.unsaved.take_if(|unsaved| order.check(unsaved.certificate(), now).is_err());
        if let Some(unsaved) = &self.unsaved {
            return Ok(Some((unsaved.clone(), Source::Issuer)));
        }
        let stored = match self.load().await {
            Err(error) if error.kind() == ErrorKind::Unavailable => {
                let error = self.failed(Outcome::StoreError, error);
                tracing::warn!(certificate = ?self.state.name, %error, "the store cannot be read");
                Ok(self.last_stored.clone())
            }
            Ok(Some(other)) if self.yields_to(&other, order) => Ok(self.last_stored.clone()),
            loaded => loaded,
        };
        self.last_stored = None;
        let problem = match stored {
            Ok(None) => return Ok(None),
            Ok(Some(stored)) => match order.check(stored.certificate(), self.now()) {
                Ok(()) => {
                    (self.last_stored, self.has_filled_store) = (Some(stored.clone()), true);
                    return Ok(Some((stored, Source::Store)));
                }
                Err(problem) => problem,
            },
            Err(error) if error.is_permanent() => {
                return Err(self.failed(Outcome::StoreError, error));
            }
            Err(error) => self.failed(Outcome::StoreError, error),
        };
        tracing::warn!(certificate = ?self.state.name, %problem, "the stored certificate needs replacing");
        Ok(None)
    }

    /// Whether another replica, set up with other names, has lately saved this in the place of its own.
    fn yields_to(&mut self, stored: &Identity, order: &Order) -> bool {
        let (stored, now) = (stored.certificate(), self.now());
        let is_a_replicas = self.settings.store.has_replicas()
            && self.has_filled_store
            && self.last_stored.is_some()
            && checks::names(stored, &order.names).is_err()
            && now < self.due(order, stored);
        if !is_a_replicas {
            return false;
        }
        self.displaced_by.take_if(|earlier| earlier.digest != stored.digest());
        let first_seen =
            self.displaced_by.get_or_insert(Received { digest: stored.digest(), at: now });
        between(first_seen.at, now) < LONGEST_ROLLOUT
    }

    async fn renew(&mut self, order: &Order) -> Result<Identity, Error> {
        let (key, reply) =
            order.place().await.map_err(|error| self.failed(Outcome::IssuerError, error))?;
        let received = self.now();
        self.note_rollover(order, reply.ca_rollover());
        let identity = order
            .accept(key, &reply, self.state.resolver.certificate().as_ref(), received)
            .map_err(|error| {
                self.failed(Outcome::Rejected, error.at("the issuer's reply was rejected"))
            })?;
        self.last_issued = Some(Received { digest: identity.certificate().digest(), at: received });
        self.unsaved = Some(identity.clone());
        Ok(identity)
    }

    /// Takes the identity into use, or returns its start if that is still ahead.
    fn use_once_valid(&mut self, identity: &Identity, source: Source) -> Option<SystemTime> {
        let start = identity.certificate().not_before();
        if self.now() < start {
            return Some(start);
        }
        if let Some(renewal) = self.state.switch_to(identity, source) {
            self.unannounced = Some(renewal);
        }
        None
    }

    /// A retryable failure is left to the next check and does not back off: a full disk must not
    /// delay the next renewal and so take TLS down.
    async fn save_unsaved(&mut self) -> Result<Saving, Error> {
        let Some(identity) = self.unsaved.clone() else {
            self.state.metrics.clear_failed_saves();
            return Ok(Saving::Settled);
        };
        let saving = match self.save(&identity).await {
            Ok(()) => Saving::Settled,
            Err(error) if error.kind() == ErrorKind::Conflict => Saving::Superseded,
            Err(error) => {
                self.state.metrics.count_failed_save();
                let error = self.failed(Outcome::StoreError, error);
                if error.is_permanent() {
                    return Err(error);
                }
                tracing::warn!(certificate = ?self.state.name, %error, "the certificate in use is not saved");
                return Ok(Saving::Settled);
            }
        };
        self.state.metrics.clear_failed_saves();
        self.last_stored = self.unsaved.take();
        self.has_filled_store |= saving == Saving::Settled;
        Ok(saving)
    }

    async fn save(&mut self, identity: &Identity) -> Result<(), Error> {
        self.settings.store.save_boxed(identity).await?;
        // A store that loses what it is given would otherwise cost a new certificate at every check.
        match self.load().await? {
            Some(stored) if stored.certificate() == identity.certificate() => Ok(()),
            _ => Err(Error::retryable("the store did not give back the certificate just saved")),
        }
    }

    fn due(&self, order: &Order, certificate: &Certificate) -> SystemTime {
        let schedule = order.window.schedule(certificate);
        match &self.last_issued {
            Some(issued) if issued.digest == certificate.digest() => {
                schedule.due_if_received(issued.at)
            }
            _ => schedule.due(),
        }
    }

    fn announce(&mut self) {
        let in_use = self.state.resolver.certificate();
        self.state
            .metrics
            .set_stored(self.stored.as_ref().filter(|&it| Some(it) != in_use.as_ref()));
        if let Some(renewal) = self.unannounced.take() {
            let certificate = renewal.certificate().clone();
            self.unannounced = (self.announcer)(renewal).err();
            self.state.set_announced(certificate);
        }
    }

    fn failed(&mut self, outcome: Outcome, error: Error) -> Error {
        self.has_failed = true;
        self.state.set_last_error(Some(error.clone()));
        self.state.metrics.count(outcome);
        error
    }

    fn now(&self) -> SystemTime {
        self.settings.clock.now()
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.state.set_next_renewal(None);
    }
}
