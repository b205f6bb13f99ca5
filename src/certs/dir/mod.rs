//! The store on disk. `docs/certificates.md` gives its format.

mod files;
mod owner;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::sync::Mutex;

use super::error::{Error, ErrorKind};
use super::identity::Identity;
use super::store::Store;

pub(super) use self::owner::CA_OWNER;

/// A [`Store`] in a directory with `tls.crt`, `tls.key` and `ca.crt`, swapped as a set. Unix only.
///
/// A process killed at any moment leaves the old set or the new one, whole. Files are read and
/// written on tokio's blocking threads, one call at a time among a store's clones. A cancelled
/// `save` that has begun still runs to its end, before any later call.
#[derive(Debug, Clone)]
pub struct DirStore {
    path: PathBuf,
    access: Access,
    turn: Arc<Mutex<()>>,
}

#[derive(Debug, Clone)]
enum Access {
    Owned { owner: String },
    ReadOnly,
}

impl DirStore {
    /// A directory to write to, created if need be and marked with `owner` on the first save.
    ///
    /// Give each certificate its own `owner`, such as its name, and keep it across restarts.
    /// A directory with another owner's mark, with files and no mark, or of another user is a
    /// permanent [`ForeignDirectory`](ErrorKind::ForeignDirectory) error, and is not touched.
    pub fn new(path: impl Into<PathBuf>, owner: impl Into<String>) -> Self {
        Self {
            path: path.into(),
            access: Access::Owned { owner: owner.into() },
            turn: Arc::default(),
        }
    }

    /// A directory that something else updates, such as kubelet or cert-manager, for a
    /// [follower](super::Refresher::follower). It needs no mark and no `ca.crt`.
    pub fn read_only(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), access: Access::ReadOnly, turn: Arc::default() }
    }

    /// Loads the identity, or saves a new one. Of several racing processes, all get the same one.
    pub(super) fn load_or_create(
        &self,
        create: impl FnOnce() -> Result<Identity, Error>,
    ) -> Result<Identity, Error> {
        if let Some(identity) = self.load_blocking()? {
            return Ok(identity);
        }
        let lock = self.claim()?;
        if let Some(identity) = files::read(&self.path)? {
            return Ok(identity);
        }
        let identity = files::salvage(&self.path)?.map_or_else(create, Ok)?;
        self.write(&lock, &identity)?;
        Ok(identity)
    }

    /// Saves what `change` makes of the stored identity, while no other process can. It fails rather than
    /// wait for one that is writing.
    pub(super) fn update(
        &self,
        change: impl FnOnce(Option<&Identity>) -> Result<Identity, Error>,
    ) -> Result<Identity, Error> {
        let lock = self.claim_with(|directory| Ok(directory.try_lock()?))?;
        let stored = files::read(&self.path)?;
        let identity = change(stored.as_ref())?;
        if stored.is_none_or(|stored| stored.certificate() != identity.certificate()) {
            self.write(&lock, &identity)?;
        }
        Ok(identity)
    }

    fn write(&self, lock: &owner::WriteLock, identity: &Identity) -> Result<(), Error> {
        if identity.next().is_some() {
            lock.allow_next_key(&self.path)?;
        }
        files::write(&self.path, identity)
    }

    pub(super) fn load_blocking(&self) -> Result<Option<Identity>, Error> {
        if let Access::Owned { owner } = &self.access {
            owner::check(&self.path, owner)?;
        }
        files::read(&self.path)
    }

    fn save_blocking(&self, identity: &Identity) -> Result<(), Error> {
        self.write(&self.claim()?, identity)
    }

    fn claim(&self) -> Result<owner::WriteLock, Error> {
        self.claim_with(File::lock)
    }

    fn claim_with(&self, lock: owner::Lock) -> Result<owner::WriteLock, Error> {
        match &self.access {
            Access::Owned { owner } => owner::claim(&self.path, owner, lock),
            Access::ReadOnly => Err(Error::invalid_option(format!(
                "{} was opened read-only; follow it, or open it with `DirStore::new`",
                self.path.display()
            ))),
        }
    }

    async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let store = self.clone();
        let turn = self.turn.clone().lock_owned().await;
        let work = move || {
            // Held here, because the work goes on when its future is dropped.
            let _turn = turn;
            work(&store)
        };
        tokio::task::spawn_blocking(work).await.map_err(Error::retryable)?
    }
}

impl Store for DirStore {
    async fn load(&self) -> Result<Option<Identity>, Error> {
        self.off_thread(Self::load_blocking).await
    }

    async fn save(&self, identity: &Identity) -> Result<(), Error> {
        let identity = identity.clone();
        self.off_thread(move |store| store.save_blocking(&identity)).await
    }
}

/// For `map_err`: says what could not be done, and to which path.
fn cannot(action: &str, path: &Path) -> impl FnOnce(std::io::Error) -> Error {
    move |error| Error::new(ErrorKind::Io, format!("cannot {action} {}: {error}", path.display()))
}
