//! Certificate refresh.

mod dir_store;
mod local_ca;
mod pem;
mod support;
