import { describeStoreContract } from './testing/store-contract.js';

describeStoreContract('swapfile with best-fit', (path) => ({ type: 'swapfile', path }));
describeStoreContract('swapfile with sequential', (path) => ({ type: 'swapfile', path, allocator: 'sequential' }));
describeStoreContract('swapfile with a maxSize', (path) => ({ type: 'swapfile', path, maxSize: 4 * 2 ** 20 }));
describeStoreContract('image', (path) => ({ type: 'image', path }));
