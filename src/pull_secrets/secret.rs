//! A pull secret, read into its entries.

use std::sync::Arc;

use super::docker_config;
use super::error::Error;
use super::integration::{Entry, Source};
use super::object_ref::ObjectRef;
use super::secret_type::SecretType;

/// A pull secret, read into its registry entries.
///
/// It keeps no copy of the body. Its passwords cannot be printed or serialised: only a
/// [`Store`](super::Store) that it is applied to gives them out.
#[derive(Debug, Clone)]
pub struct PullSecret {
    source: ObjectRef,
    pub(super) entries: Arc<[Arc<Entry>]>,
    errors: Arc<[Error]>,
    pub(super) is_managed_elsewhere: bool,
}

impl PullSecret {
    /// Reads `body`: the value under [`SecretType::data_key`], after base64 decoding.
    ///
    /// What cannot be read is listed in [`errors`](Self::errors), and the rest is kept. A secret
    /// that cannot be read at all is still worth applying: its workloads have lost the old
    /// credentials, and [`Store::explain`](super::Store::explain) can then say why.
    pub fn parse(source: ObjectRef, secret_type: SecretType, body: &[u8]) -> Self {
        let (mut entries, mut errors) = (Vec::new(), Vec::new());
        for read in docker_config::read(secret_type, body).unwrap_or_else(|bad| vec![Err(bad)]) {
            let source = Source::Secret(source.clone());
            match read {
                Ok((registry, credentials)) => {
                    entries.push(Arc::new(Entry { source, registry, credentials }));
                }
                Err(error) => errors.push(error.at(source)),
            }
        }
        Self { source, entries: entries.into(), errors: errors.into(), is_managed_elsewhere: false }
    }

    /// Marks it as kept current by something other than the cluster, such as cloud IAM, so that
    /// a resync does not remove it. The mark lasts until the secret's next update.
    #[must_use]
    pub fn managed_elsewhere(mut self) -> Self {
        self.is_managed_elsewhere = true;
        self
    }

    /// Which secret this is.
    pub fn source(&self) -> &ObjectRef {
        &self.source
    }

    /// One error for each entry that was refused, or one for the whole body.
    pub fn errors(&self) -> &[Error] {
        &self.errors
    }
}
