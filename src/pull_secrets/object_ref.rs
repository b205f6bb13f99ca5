//! The name of a Kubernetes object.

use std::fmt;
use std::sync::Arc;

use crate::common::quoted::Quoted;

/// Names a secret or a service account: its cluster's ID, its namespace and its name.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectRef {
    pub(super) cluster: Arc<str>,
    pub(super) namespace: Arc<str>,
    pub(super) name: Arc<str>,
}

impl ObjectRef {
    /// All three are compared exactly.
    pub fn new(
        cluster: impl Into<String>,
        namespace: impl Into<String>,
        name: impl Into<String>,
    ) -> Self {
        Self {
            cluster: cluster.into().into(),
            namespace: namespace.into().into(),
            name: name.into().into(),
        }
    }

    /// The cluster's ID.
    pub fn cluster(&self) -> &str {
        &self.cluster
    }

    /// The namespace.
    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    /// The object's name.
    pub fn name(&self) -> &str {
        &self.name
    }
}

/// For messages: `"shop/regcred" in cluster "prod"`.
impl fmt::Display for ObjectRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = format!("{}/{}", self.namespace, self.name);
        write!(f, "{} in cluster {}", Quoted(&path), Quoted(&self.cluster))
    }
}
