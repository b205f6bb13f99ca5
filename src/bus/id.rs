//! Identities that are unique in the process.

use std::sync::atomic::{AtomicU64, Ordering};

macro_rules! identities {
    ($($(#[$doc:meta])* $name:ident,)+) => {$(
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) struct $name(std::num::NonZeroU64);

        impl $name {
            pub(crate) fn fresh() -> Self {
                static ISSUED: AtomicU64 = AtomicU64::new(0);
                let earlier = ISSUED.fetch_add(1, Ordering::Relaxed);
                Self(std::num::NonZeroU64::MIN.saturating_add(earlier))
            }
        }
    )+};
}

identities! {
    BusId,
    QueueId,
    ConsumerId,
    /// Shared by the clones of one publisher.
    PublisherId,
}
