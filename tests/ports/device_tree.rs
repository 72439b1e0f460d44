//! A flattened device tree, read and written so that a test can change it.

const BEGIN_NODE: u32 = 1;
const END_NODE: u32 = 2;
const PROPERTY: u32 = 3;
const NOP: u32 = 4;
const END: u32 = 9;

#[derive(Default)]
pub struct Node {
    name: String,
    properties: Vec<(String, Vec<u8>)>,
    pub children: Vec<Node>,
}

pub fn cells(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}

pub fn text(value: &str) -> Vec<u8> {
    [value.as_bytes(), &[0]].concat()
}

fn text_at(bytes: &[u8]) -> String {
    std::ffi::CStr::from_bytes_until_nul(bytes).unwrap().to_str().unwrap().to_owned()
}

impl Node {
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    pub fn with(mut self, name: &str, value: Vec<u8>) -> Self {
        self.set(name, value);
        self
    }

    pub fn holding(mut self, child: Self) -> Self {
        self.children.push(child);
        self
    }

    pub fn set(&mut self, name: &str, value: Vec<u8>) {
        self.properties.retain(|(other, _)| other != name);
        self.properties.push((name.to_owned(), value));
    }

    /// The first child whose name starts so.
    pub fn child(&mut self, name: &str) -> &mut Self {
        self.children.iter_mut().find(|child| child.name.starts_with(name)).unwrap()
    }

    /// The same, taken out.
    pub fn remove(&mut self, name: &str) -> Self {
        let index = self.children.iter().position(|child| child.name.starts_with(name));
        self.children.remove(index.unwrap())
    }

    pub fn read(blob: &[u8]) -> Self {
        let word = |at: usize| u32::from_be_bytes(blob[at..at + 4].try_into().unwrap());
        let (mut at, strings) = (word(8) as usize, word(12) as usize);
        let mut open = vec![Self::default()];
        loop {
            let token = word(at);
            at += 4;
            match token {
                BEGIN_NODE => {
                    let name = text_at(&blob[at..]);
                    at += name.len() + 1;
                    open.push(Self::new(&name));
                }
                END_NODE => {
                    let node = open.pop().unwrap();
                    open.last_mut().unwrap().children.push(node);
                }
                PROPERTY => {
                    let name = text_at(&blob[strings + word(at + 4) as usize..]);
                    let value = &blob[at + 8..][..word(at) as usize];
                    open.last_mut().unwrap().set(&name, value.to_vec());
                    at += 8 + value.len();
                }
                NOP => {}
                _ => return open[0].remove(""),
            }
            at = at.next_multiple_of(4);
        }
    }

    pub fn write(&self) -> Vec<u8> {
        /// The header, and an empty list of reservations.
        const START: u32 = 40 + 16;
        let (mut structure, mut strings) = (Vec::new(), Vec::new());
        self.flatten(&mut structure, &mut strings);
        structure.extend(cells(&[END]));
        let (len, names) = (structure.len() as u32, strings.len() as u32);
        let header =
            [0xd00d_feed, START + len + names, START, START + len, 40, 17, 16, 0, names, len];
        [cells(&header), vec![0; 16], structure, strings].concat()
    }

    fn flatten(&self, structure: &mut Vec<u8>, strings: &mut Vec<u8>) {
        let mut put = |head: &[u32], bytes: &[u8]| {
            structure.extend([&cells(head), bytes].concat());
            structure.resize(structure.len().next_multiple_of(4), 0);
        };
        put(&[BEGIN_NODE], &text(&self.name));
        for (name, value) in &self.properties {
            put(&[PROPERTY, value.len() as u32, strings.len() as u32], value);
            strings.extend(text(name));
        }
        self.children.iter().for_each(|child| child.flatten(structure, strings));
        structure.extend(cells(&[END_NODE]));
    }
}
