//! The error that ends a command. It is only ever shown, so any will do.

pub(crate) type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;
