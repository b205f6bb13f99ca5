//! The shape of an error that is a kind and a message.

/// Defines `Error`, with these docs, for the `ErrorKind` that is in scope.
macro_rules! define_error {
    ($(#[$docs:meta])+) => {
        $(#[$docs])+
        #[derive(Debug, Clone, PartialEq, Eq)]
        pub struct Error {
            kind: ErrorKind,
            message: String,
        }

        impl Error {
            pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
                Self { kind, message: message.into() }
            }

            /// What sort of error it is.
            pub fn kind(&self) -> ErrorKind {
                self.kind
            }
        }

        impl std::fmt::Display for Error {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&self.message)
            }
        }

        impl std::error::Error for Error {}
    };
}

pub(crate) use define_error;
