//! A position in a stream, from which to look ahead.

use std::collections::VecDeque;
use std::io::{self, BufRead, Read};

/// It waits for no byte that it is not asked for, since the next may be long in coming.
pub(super) struct Cursor<R> {
    source: R,
    ahead: VecDeque<u8>,
    /// How many bytes are behind it.
    pub(super) offset: u64,
    pub(super) line: usize,
    /// In bytes, as the parser counts.
    pub(super) column: usize,
}

impl<R: BufRead> Cursor<R> {
    pub(super) fn new(source: R) -> Self {
        Self { source, ahead: VecDeque::new(), offset: 0, line: 1, column: 1 }
    }

    pub(super) fn peek(&mut self, distance: usize) -> io::Result<Option<u8>> {
        while self.ahead.len() <= distance {
            const STEP: usize = 8 << 10;
            let arrived = self.source.fill_buf()?;
            let count = arrived.len().min(STEP);
            if count == 0 {
                return Ok(None);
            }
            self.ahead.extend(&arrived[..count]);
            self.source.consume(count);
        }
        Ok(Some(self.ahead[distance]))
    }

    pub(super) fn has_at(&mut self, distance: usize, text: &str) -> io::Result<bool> {
        for (index, &byte) in text.as_bytes().iter().enumerate() {
            if self.peek(distance + index)? != Some(byte) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(super) fn advance(&mut self) -> io::Result<Option<u8>> {
        let byte = self.peek(0)?;
        self.ahead.pop_front();
        self.offset += 1;
        match byte {
            Some(b'\n') => (self.line, self.column) = (self.line + 1, 1),
            _ => self.column += 1,
        }
        Ok(byte)
    }

    pub(super) fn into_rest(self) -> impl BufRead {
        self.ahead.chain(self.source)
    }
}
