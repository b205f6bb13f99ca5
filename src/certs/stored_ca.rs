//! A local CA that is kept in a store, which replicas may share.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::ca_info::CaInfo;
use super::certificate::Certificate;
use super::error::{Error, ErrorKind};
use super::identity::Identity;
use super::issuer::{Issuer, SigningReply, SigningRequest};
use super::local_ca::{LocalCa, LocalCaBuilder};
use super::store::{DynStore, Store};

/// How long a store may delay a refresher's check or a signing, once the CA is known.
const PATIENCE: Duration = Duration::from_secs(5);

/// A replica that loses a race to write reads the store again, up to this often.
const ATTEMPTS: usize = 5;

/// An [`Issuer`] whose [`LocalCa`] is kept in a [`Store`], such as a Kubernetes Secret. Clones share it.
///
/// The store is read at each of a refresher's checks and before each signing, so all who share it sign
/// with one CA and roll over together. While the store fails, it signs with the CA that it last read.
#[derive(Clone)]
pub struct StoredCa(Arc<Shared>);

struct Shared {
    settings: LocalCaBuilder,
    store: Box<dyn DynStore>,
    /// Held through each exchange with the store.
    turn: tokio::sync::Mutex<()>,
    known: Mutex<Option<Identity>>,
    is_in_directory: bool,
}

impl StoredCa {
    /// A CA with these settings, which is generated into `store` if that is empty when first read.
    /// For a directory, use `LocalCaBuilder::open` instead.
    pub fn new(settings: LocalCaBuilder, store: impl Store) -> Self {
        let is_in_directory = is_directory(&store);
        let (turn, known) = Default::default();
        Self(Arc::new(Shared { settings, store: Box::new(store), turn, known, is_in_directory }))
    }

    /// The CA in the store, after any step of its rollover that is due. If the store has been emptied or
    /// damaged since an earlier call, the CA is put back. Cancelling it costs nothing.
    ///
    /// # Errors
    ///
    /// If a setting cannot work, or the store fails. A CA that is expired, or damaged when first read,
    /// is a permanent error and is never replaced, since peers trust it.
    pub async fn load(&self) -> Result<LocalCa, Error> {
        if self.0.is_in_directory {
            let why = "a directory needs the locking of `LocalCaBuilder::open`; use that in place of `StoredCa`";
            return Err(Error::invalid_option(why));
        }
        let _turn = self.0.turn.lock().await;
        for _ in 0..ATTEMPTS {
            match self.reconcile().await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                settled => return settled,
            }
        }
        Err(Error::unavailable("other writers keep changing the stored CA"))
    }

    /// `None` if it is missing, or is damaged and can be put back.
    async fn read(&self, is_known: bool) -> Result<Option<Identity>, Error> {
        let loaded = self.0.store.load_boxed().await;
        let is_users_own = matches!(&loaded, Ok(Some(ca)) if !ca.certificate().is_generated_root());
        match loaded.and_then(|it| it.map(check_bundle).transpose()) {
            Err(error) if error.kind() == ErrorKind::Invalid => {
                let error = error.at("the stored CA is damaged");
                match (is_known, is_users_own) {
                    (false, _) => Err(error.into_permanent()),
                    (true, true) => Err(error),
                    (true, false) => Ok(None),
                }
            }
            loaded => loaded,
        }
    }

    /// Settles on the stored CA or the known one, and has the store hold that.
    async fn reconcile(&self) -> Result<LocalCa, Error> {
        let (settings, mut known) = (&self.0.settings, self.0.known.lock().clone());
        let stored = self.read(known.is_some()).await?;
        match (&stored, &known) {
            (None, None) => tracing::info!("the store holds no CA, so one is being generated"),
            (Some(stored), Some(known))
                if is_accident(stored, known) && settings.of_stored(known.clone()).is_ok() =>
            {
                tracing::warn!(
                    "a CA was generated in the place of the stored one, which is being put back"
                )
            }
            (None, Some(_)) => {
                tracing::warn!("the stored CA is missing or damaged, and is being put back")
            }
            (Some(stored), _) => known = Some(self.0.known.lock().insert(stored.clone()).clone()),
        }
        let ca = settings.advance(known.as_ref())?;
        if stored.is_none_or(|stored| stored.certificate() != ca.certificate()) {
            self.save(&ca).await?;
        }
        *self.0.known.lock() = Some(ca.clone());
        settings.of_stored(ca)
    }

    async fn save(&self, ca: &Identity) -> Result<(), Error> {
        self.0.store.save_boxed(ca).await?;
        match self.0.store.load_boxed().await? {
            Some(stored) if stored.certificate() != ca.certificate() => {
                Err(Error::conflict("another writer has replaced the CA just saved"))
            }
            Some(stored) if stored.next().is_some() == ca.next().is_some() => Ok(()),
            _ => Err(Error::retryable(
                "the store did not give back the CA just saved, with its next key",
            )),
        }
    }

    async fn load_in_time(&self) -> Result<LocalCa, Error> {
        if self.0.known.lock().is_none() {
            return self.load().await;
        }
        let late = |_| Error::unavailable(format!("the CA's store took over {PATIENCE:?}"));
        tokio::time::timeout(PATIENCE, self.load()).await.map_err(late)?
    }

    /// While the store fails, the CA that it last held.
    async fn usable(&self) -> Result<LocalCa, Error> {
        match self.load_in_time().await {
            Err(error) if !error.is_permanent() => {
                let known = self.0.known.lock().clone();
                self.0.settings.of_stored(known.ok_or(error)?)
            }
            loaded => loaded,
        }
    }
}

fn is_directory(store: &dyn std::any::Any) -> bool {
    #[cfg(unix)]
    return store.is::<super::dir::DirStore>();
    #[cfg(not(unix))]
    false
}

/// What it signed would be refused by its own bundle.
fn check_bundle(ca: Identity) -> Result<Identity, Error> {
    let (own, bundle) = (ca.certificate(), ca.certificate().ca_bundle());
    match bundle.is_empty() || bundle.contains(&own.chain()[0]) || own.chains_to_one_of(bundle) {
        true => Ok(ca),
        false => Err(Error::invalid("its CA bundle lacks its root")),
    }
}

/// Whether a replica that started while the store was empty has generated `stored`. The older CA is the one
/// that peers trust, and all replicas agree on which that is.
fn is_accident(stored: &Identity, known: &Identity) -> bool {
    let (stored, known) = (stored.certificate(), known.certificate());
    let seniority = |ca: &Certificate| (ca.not_before(), ca.digest());
    let are_related = stored.ca_bundle().iter().any(|root| known.ca_bundle().contains(root));
    stored.is_generated_root() && !are_related && seniority(known) < seniority(stored)
}

impl Issuer for StoredCa {
    async fn issue(&self, request: SigningRequest) -> Result<SigningReply, Error> {
        self.usable().await?.sign(&request)
    }

    async fn ca_info(&self) -> Result<Option<CaInfo>, Error> {
        self.load_in_time().await?.ca_info().await
    }
}

impl fmt::Debug for StoredCa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoredCa").field("settings", &self.0.settings).finish_non_exhaustive()
    }
}
