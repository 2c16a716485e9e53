//! Requests as offsets into the bytes that they came in.

use crate::reply::{write_bulk, write_header};

/// Where one argument lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    #[inline]
    pub fn new(start: usize, end: usize) -> Self {
        Self { start: start as u32, end: end as u32 }
    }

    #[inline]
    fn of(self, bytes: &[u8]) -> &[u8] {
        &bytes[self.start as usize..self.end as usize]
    }
}

/// One command: its name, which is argument 0, and the arguments after it.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    bytes: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Request<'a> {
    /// The number of arguments, the name included. A parsed request has at least one.
    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    /// The argument at an index below `len`.
    #[inline]
    pub fn arg(self, index: usize) -> &'a [u8] {
        self.spans[index].of(self.bytes)
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| span.of(self.bytes))
    }

    /// The arguments from an index on; none if it is past the end.
    #[inline]
    pub fn args_from(self, index: usize) -> Arguments<'a> {
        Arguments { bytes: self.bytes, spans: self.spans.get(index..).unwrap_or_default().iter() }
    }

    /// Some of the arguments, as a request of their own. `None` if the range is not within this one.
    pub fn part(self, range: std::ops::Range<usize>) -> Option<Self> {
        Some(Self { bytes: self.bytes, spans: self.spans.get(range)? })
    }

    /// Appends the request to `output` as an array of bulk strings.
    pub fn encode(self, output: &mut Vec<u8>) {
        write_header(output, b'*', self.len());
        self.args_from(0).for_each(|argument| write_bulk(output, argument));
    }
}

impl std::fmt::Debug for Request<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_list().entries(self.args_from(0).map(String::from_utf8_lossy)).finish()
    }
}

/// Some of a request's arguments, in order.
#[derive(Clone, Debug)]
pub struct Arguments<'a> {
    bytes: &'a [u8],
    spans: std::slice::Iter<'a, Span>,
}

impl<'a> Iterator for Arguments<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.spans.next().map(|span| span.of(self.bytes))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.spans.size_hint()
    }
}

impl ExactSizeIterator for Arguments<'_> {}

/// A request that holds its own bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OwnedRequest {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedRequest {
    pub fn from_args(arguments: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        let mut request = Self::default();
        arguments.into_iter().for_each(|argument| request.push(argument.as_ref()));
        request
    }

    /// Adds an argument at the end. All of them together must stay under 4 GiB.
    pub fn push(&mut self, argument: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(argument);
        assert!(u32::try_from(self.bytes.len()).is_ok(), "a request must stay under 4 GiB");
        self.spans.push(Span::new(start, self.bytes.len()));
    }

    #[inline]
    pub fn as_request(&self) -> Request<'_> {
        Request { bytes: &self.bytes, spans: &self.spans }
    }
}

impl From<Request<'_>> for OwnedRequest {
    fn from(request: Request<'_>) -> Self {
        let bytes = Vec::with_capacity(request.args_from(0).map(<[u8]>::len).sum());
        let mut owned = Self { bytes, spans: Vec::with_capacity(request.len()) };
        request.args_from(0).for_each(|argument| owned.push(argument));
        owned
    }
}

/// The complete requests that one call of the parser found. Reusing it makes parsing free of allocation.
#[derive(Debug, Default)]
pub struct Batch {
    pub(crate) requests: Vec<Extent>,
    pub(crate) spans: Vec<Span>,
    /// The arguments of inline requests, which cannot point into the input because of their escapes.
    pub(crate) unescaped: Vec<u8>,
}

/// Which of a batch's spans make one request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Extent {
    pub spans: Span,
    pub input_end: u32,
    pub is_inline: bool,
}

impl Batch {
    #[inline]
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// The request at an index below `len`. `input` is what was parsed.
    #[inline]
    pub fn request<'a>(&'a self, input: &'a [u8], index: usize) -> Request<'a> {
        let Extent { spans, is_inline, .. } = self.requests[index];
        let bytes = if is_inline { &self.unescaped } else { input };
        Request { bytes, spans: &self.spans[spans.start as usize..spans.end as usize] }
    }

    /// The offset in the input just past the request at an index below `len`.
    #[inline]
    pub fn end_of(&self, index: usize) -> usize {
        self.requests[index].input_end as usize
    }

    /// Empties the batch, and gives back the memory that one huge request made it take.
    pub(crate) fn clear(&mut self) {
        const RETAINED_ITEMS: usize = 16 << 10;
        fn reset<T>(items: &mut Vec<T>) {
            items.clear();
            items.shrink_to(RETAINED_ITEMS);
        }
        reset(&mut self.requests);
        reset(&mut self.spans);
        reset(&mut self.unescaped);
    }
}
