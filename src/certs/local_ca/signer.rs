//! A CA's key in use, which moves on as its rollover does.

use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::authority::Authority;
use super::history::History;
use super::rollover;
use crate::certs::ca_info::CaInfo;
use crate::certs::certificate::Certificate;
use crate::certs::error::Error;
use crate::certs::identity::Identity;
use crate::certs::issuer::{SigningReply, VerifiedRequest};

/// Where a CA is kept.
pub(super) enum Storage {
    /// It is the user's, and is never changed.
    Imported,
    Memory,
    #[cfg(unix)]
    Directory(crate::certs::dir::DirStore),
    /// Its `StoredCa` makes and saves its new roots.
    Store,
}

pub(super) struct Signer {
    storage: Storage,
    /// Of a new root.
    lifetime: Duration,
    current: Mutex<Current>,
    history: History,
}

struct Current {
    /// As its storage has it, which is behind while that cannot be written.
    stored: Identity,
    in_use: Identity,
    authority: Authority,
    /// Why its storage is behind.
    save_error: Option<Error>,
}

impl Signer {
    pub(super) fn new(
        storage: Storage,
        stored: Identity,
        lifetime: Duration,
        now: SystemTime,
    ) -> Result<Self, Error> {
        let in_use = storage.settle(&stored, now)?;
        let authority = Authority::new(&in_use, now)?;
        let history = History::new(authority.certificate().clone());
        let signer = Self {
            storage,
            lifetime,
            history,
            current: Mutex::new(Current { stored, in_use, authority, save_error: None }),
        };
        signer.terms(&mut signer.current.lock(), now)?;
        Ok(signer)
    }

    pub(super) fn certificate(&self) -> &Certificate {
        self.history.latest()
    }

    pub(super) fn is_on_disk(&self) -> bool {
        !matches!(self.storage, Storage::Imported | Storage::Memory | Storage::Store)
    }

    /// Takes up the CA that its directory has now, and saves any step that is due. After an error it goes on
    /// with the one that it had.
    pub(super) fn check(&self, now: SystemTime) -> Result<CaInfo, Error> {
        let mut current = self.current.lock();
        if let Some(stored) =
            self.storage.read()?.filter(|it| it.certificate() != current.stored.certificate())
        {
            Authority::new(&rollover::settle(&stored, now)?, now)?;
            current.stored = stored;
        }
        let (info, _) = self.terms(&mut current, now)?;
        current.save_error.clone().map_or(Ok(info), Err)
    }

    pub(super) fn sign(
        &self,
        request: &VerifiedRequest,
        now: SystemTime,
        lifetime: Duration,
    ) -> Result<SigningReply, Error> {
        let mut current = self.current.lock();
        let (info, latest_end) = self.terms(&mut current, now)?;
        let chain = current.authority.sign(request, now, lifetime, latest_end)?;
        Ok(SigningReply::of_ca(chain, &info))
    }

    fn terms(&self, current: &mut Current, now: SystemTime) -> Result<(CaInfo, SystemTime), Error> {
        if !matches!(self.storage, Storage::Imported) {
            self.catch_up(current, now)?;
            if current.in_use.certificate().is_generated_root() {
                return Ok(rollover::terms(&current.in_use, now));
            }
        }
        let own = current.authority.certificate();
        Ok((
            CaInfo::of_signer(own.chain()[0].clone(), own.ca_bundle().to_vec(), None),
            own.not_after(),
        ))
    }

    fn catch_up(&self, current: &mut Current, now: SystemTime) -> Result<(), Error> {
        let mut settled = rollover::settle(&current.stored, now)?;
        current.save_error = None;
        if settled.certificate() != current.stored.certificate()
            || rollover::needs_new_root(&settled, now)
        {
            match self
                .storage
                .update(&current.stored, |ca| rollover::advance(ca, now, self.lifetime))
            {
                Ok(stored) => current.stored = stored,
                Err(error) => {
                    tracing::warn!(%error, "cannot save the CA's rollover");
                    current.save_error = Some(error.at("saving the CA's rollover"));
                }
            }
            settled = rollover::settle(&current.stored, now)?;
        }
        if settled.certificate() != current.in_use.certificate() {
            current.authority = Authority::new(&settled, now)?;
            current.in_use = settled;
            self.history.push(current.authority.certificate().clone());
        }
        Ok(())
    }
}

impl Storage {
    fn settle(&self, ca: &Identity, now: SystemTime) -> Result<Identity, Error> {
        if let Self::Imported = self { Ok(ca.clone()) } else { rollover::settle(ca, now) }
    }

    /// `None` if only this process can change it.
    fn read(&self) -> Result<Option<Identity>, Error> {
        match self {
            Self::Imported | Self::Memory | Self::Store => Ok(None),
            #[cfg(unix)]
            Self::Directory(store) => store.load_blocking()?.map(Some).ok_or_else(|| {
                Error::invalid(
                    "the CA is gone from its directory, and a restart would generate another",
                )
            }),
        }
    }

    /// Gives what it holds afterwards. Another process may have changed a directory first.
    fn update(
        &self,
        known: &Identity,
        change: impl FnOnce(&Identity) -> Result<Identity, Error>,
    ) -> Result<Identity, Error> {
        match self {
            Self::Imported | Self::Store => Ok(known.clone()),
            Self::Memory => change(known),
            #[cfg(unix)]
            Self::Directory(store) => store.update(|stored| change(stored.unwrap_or(known))),
        }
    }
}
