//! A local CA that is kept in a store, which replicas may share.

use std::fmt;
use std::sync::Arc;

use tokio::sync::Mutex;

use super::error::{Error, ErrorKind};
use super::identity::Identity;
use super::issuer::{Issuer, SigningReply, SigningRequest};
use super::local_ca::{LocalCa, LocalCaBuilder};
use super::store::{DynStore, Store};

/// An [`Issuer`] whose [`LocalCa`] is kept in a [`Store`], such as a Kubernetes Secret. Clones share it.
///
/// The store is read at each [`load`](Self::load) and before each signing, so all who share it sign
/// with one CA, and nothing has to wait for it at the start.
#[derive(Clone)]
pub struct StoredCa(Arc<Shared>);

struct Shared {
    settings: LocalCaBuilder,
    store: Box<dyn DynStore>,
    known: Mutex<Option<Identity>>,
}

impl StoredCa {
    /// A CA with these settings, which is generated into `store` if that is empty when first read.
    pub fn new(settings: LocalCaBuilder, store: impl Store) -> Self {
        Self(Arc::new(Shared { settings, store: Box::new(store), known: Mutex::new(None) }))
    }

    /// The CA in the store. If that has been emptied or damaged since an earlier call, the CA is put
    /// back, so call this now and then. Cancelling it costs nothing.
    ///
    /// # Errors
    ///
    /// If a setting cannot work, or the store fails. A CA that is expired, or damaged when first read,
    /// is a permanent error and is never replaced, since peers trust it.
    pub async fn load(&self) -> Result<LocalCa, Error> {
        let Shared { settings, store, known } = &*self.0;
        let mut known = known.lock().await;
        let identity = match (store.load_boxed().await, &*known) {
            (Ok(Some(stored)), _) => stored,
            (Ok(None), None) => self.save(settings.generate_identity()?).await?,
            (Err(error), _) if error.kind() != ErrorKind::Invalid => return Err(error),
            (Err(error), None) => {
                return Err(error.at("the stored CA is damaged").into_permanent());
            }
            (_, Some(lost)) => {
                tracing::warn!("the stored CA is missing or damaged, and is being put back");
                self.save(lost.clone()).await?
            }
        };
        let ca = settings.clone().import(identity.clone())?;
        *known = Some(identity);
        Ok(ca)
    }

    /// Gives the identity that the store then has, which is another writer's if that came first.
    async fn save(&self, identity: Identity) -> Result<Identity, Error> {
        match self.0.store.save_boxed(&identity).await {
            Err(error) if error.kind() == ErrorKind::Conflict => {
                self.0.store.load_boxed().await?.ok_or(error)
            }
            saved => saved.map(|()| identity),
        }
    }
}

impl Issuer for StoredCa {
    /// While the store fails, it signs with the CA that it last read.
    async fn issue(&self, request: SigningRequest) -> Result<SigningReply, Error> {
        let ca = match self.load().await {
            Err(error) if !error.is_permanent() => {
                let known = self.0.known.lock().await.clone();
                self.0.settings.clone().import(known.ok_or(error)?)?
            }
            loaded => loaded?,
        };
        ca.sign(&request)
    }
}

impl fmt::Debug for StoredCa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoredCa").field("settings", &self.0.settings).finish_non_exhaustive()
    }
}
