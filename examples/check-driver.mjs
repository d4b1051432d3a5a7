// Runs a driver through the whole contract. A broken rule is thrown, with the seed that repeats it.
import { checkDriver } from 'zswapd/zpool';
import driver from './driver-plugin.mjs';

checkDriver(driver);
console.log(`${driver.type} keeps the contract`);
