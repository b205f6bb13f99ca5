//! Who may ask.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;

use super::error::{Error, ErrorKind};

/// Leaves room for the other headers in a request's head.
const MAX_TOKEN_BYTES: usize = 4096;

#[derive(Debug, Clone)]
pub(super) enum Access {
    Anyone,
    /// Requests that name the server by its address or as `localhost`. A web page can point its own
    /// DNS name at loopback, and would then read the answers through an operator's browser.
    Local,
    Bearer(Token),
}

#[derive(Clone)]
pub(super) struct Token(Arc<str>);

pub(super) enum Denial {
    ForeignHost,
    NoValidToken,
}

impl Token {
    pub(super) fn new(text: &str) -> Result<Self, Error> {
        // Tokens come from files, with the line ending and byte-order mark that an editor added.
        let token = text.trim_start_matches('\u{feff}').trim();
        let fault = match token.bytes().position(|byte| !byte.is_ascii_graphic()) {
            Some(at) => format!("has a space, control or non-ASCII character at byte {at}"),
            None if token.is_empty() => "is empty".to_owned(),
            None if token.len() > MAX_TOKEN_BYTES => format!("is over {MAX_TOKEN_BYTES} bytes"),
            None => return Ok(Self(token.into())),
        };
        Err(Error::invalid_option(format!(
            "the bearer token {fault}; make one with `openssl rand -hex 32`"
        )))
    }

    fn is_in(&self, headers: &HeaderMap) -> bool {
        let credentials = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '));
        credentials.is_some_and(|(scheme, offered)| {
            scheme.eq_ignore_ascii_case("bearer")
                && bool::from(offered.trim_start().as_bytes().ct_eq(self.0.as_bytes()))
        })
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Token").finish_non_exhaustive()
    }
}

impl Access {
    /// What holds on `address` if the user has made no choice.
    pub(super) fn default_on(address: SocketAddr) -> Result<Self, Error> {
        if address.ip().to_canonical().is_loopback() {
            return Ok(Self::Local);
        }
        let message = format!(
            "{address} is not a loopback address, so other hosts could read the bus's state; set \
             a `token`, or choose `without_token`"
        );
        Err(Error::new(ErrorKind::TokenRequired, message))
    }

    pub(super) fn check(&self, headers: &HeaderMap) -> Result<(), Denial> {
        match self {
            Self::Local if !has_local_host(headers) => Err(Denial::ForeignHost),
            Self::Bearer(token) if !token.is_in(headers) => Err(Denial::NoValidToken),
            _ => Ok(()),
        }
    }
}

fn has_local_host(headers: &HeaderMap) -> bool {
    // Browsers always send one.
    let Some(host) = headers.get(header::HOST) else {
        return true;
    };
    Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
    })
}

pub(super) async fn enforce(
    State(access): State<Access>,
    request: Request,
    next: Next,
) -> Result<Response, Denial> {
    access.check(request.headers())?;
    Ok(next.run(request).await)
}

/// A 401 with this body.
pub(super) fn challenge(body: impl IntoResponse) -> Response {
    let scheme = [(header::WWW_AUTHENTICATE, "Bearer")];
    (StatusCode::UNAUTHORIZED, scheme, body).into_response()
}

impl IntoResponse for Denial {
    fn into_response(self) -> Response {
        match self {
            Self::NoValidToken => {
                challenge("send this server's token as `Authorization: Bearer`\n")
            }
            Self::ForeignHost => {
                let why = "this server has no token, so it answers only to `localhost` or an IP \
                           address; use one of those, or give it a token\n";
                (StatusCode::FORBIDDEN, why).into_response()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_needs_no_choice() {
        let default_on = |address: &str| Access::default_on(address.parse().unwrap());
        for address in ["127.0.0.1:1", "127.8.8.8:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert!(matches!(default_on(address), Ok(Access::Local)), "{address}");
        }
        for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "[::ffff:192.0.2.1]:1"] {
            assert_eq!(default_on(address).unwrap_err().kind(), ErrorKind::TokenRequired);
        }
        assert!(Access::default_on(crate::http::DEFAULT_ADDRESS).is_ok());
    }
}
